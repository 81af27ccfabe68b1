// The libraries that `--peers` compares with. Nothing of a peer is loaded until it is opened.
import { checkChoice } from '@lowbit/core';
import type { OpenTarget } from '../workers/routes.ts';
import type { PythonPeer } from './python.ts';

export interface Peer {
  /** One on a GPU has `-cuda` or `-webgpu` in it, which is how reports know its device. */
  readonly name: `peer:${string}`;
  /** The workloads whose work it does. */
  readonly workloads: readonly string[];
  /** Whether it is among the packages of benchmarks/peers. */
  readonly fromNpm?: boolean;
  /** Whether the user asked for it by name. It then runs even if no backend shares its device. */
  readonly named?: boolean;
  /** Rejects with an `unavailable` error that says what to install. */
  open(threads: number): Promise<OpenTarget>;
}

const floatProducts = ['gemm/f32', 'fqt/f32', 'attention/f32'];

function onnxRuntime(build: 'onnxruntime-web' | 'onnxruntime-node'): Peer {
  return {
    name: `peer:${build}`,
    workloads: [...floatProducts, 'gemm/int8'],
    fromNpm: true,
    open: async (threads) => (await import('./onnxruntime.ts')).openOnnxRuntime(build, threads),
  };
}

/** Its name is the library's, then the processor unless that is the CPU, then any other precision. */
function python(
  processor: PythonPeer['processor'],
  library: PythonPeer['library'],
  workloads: readonly string[],
  precision: PythonPeer['precision'] = 'f32',
): Peer {
  const name = [library, processor, precision]
    .filter((part) => !['cpu', 'f32'].includes(part))
    .join('-');
  return {
    name: `peer:${name}`,
    workloads,
    open: async (threads) =>
      (await import('./python.ts')).openPython(name, { library, processor, precision }, threads),
  };
}

const optimizers = (...methods: string[]) =>
  methods.flatMap((method) => [`optimizer/${method}`, `optimizer/many-${method}`]);

const modelWork = ['model/train-step', 'model/prefill', 'model/decode'];

function pythonPeers(processor: PythonPeer['processor']): Peer[] {
  const floatWork = [...floatProducts, 'attention/train-f32', 'train/mlp', ...modelWork];
  return [
    python(processor, 'torch', [
      ...floatWork,
      'gemm/int8',
      'graph/spmm',
      ...optimizers('adamw-f32'),
    ]),
    python(processor, 'torch', [...floatWork, 'gemm/bf16', 'fqt/bf16'], 'bf16'),
    python(processor, 'torchao', optimizers('adamw-8bit', 'adamw-4bit-block')),
    python(processor, 'bitsandbytes', optimizers('adamw-8bit')),
  ];
}

export const peers: readonly Peer[] = [
  onnxRuntime('onnxruntime-web'),
  {
    name: 'peer:tfjs-wasm',
    workloads: [...floatProducts, 'train/mlp'],
    fromNpm: true,
    open: async (threads) => (await import('./tfjs.ts')).openTfjs(threads),
  },
  onnxRuntime('onnxruntime-node'),
  ...pythonPeers('cpu'),
  ...pythonPeers('cuda'),
  // No fused attention kernel has a TF32 form.
  python('cuda', 'torch', ['gemm/f32', 'fqt/f32', 'train/mlp'], 'tf32'),
  {
    name: 'peer:jax-js-webgpu',
    workloads: [...floatProducts, 'optimizer/adamw-f32'],
    fromNpm: true,
    open: async () => (await import('./jax-js.ts')).openJaxJs(),
  },
];

/** A name may leave out its `peer:`. */
export function findPeers(wanted: boolean | readonly string[]): readonly Peer[] {
  if (typeof wanted === 'boolean') return wanted ? peers : [];
  const short = (name: string) => name.replace(/^peer:/, '');
  const [names, known] = [wanted.map(short), peers.map(({ name }) => short(name))];
  for (const name of names) checkChoice('peer', name, known);
  return peers
    .filter(({ name }) => names.includes(short(name)))
    .map((peer) => ({ ...peer, named: true }));
}
