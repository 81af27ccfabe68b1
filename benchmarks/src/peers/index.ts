// The libraries that `--peers` compares with. Nothing of a peer is loaded until it is opened.
import { checkChoice } from '@lowbit/core';
import type { Contender } from '../contender.ts';

export interface Peer {
  readonly name: `peer:${string}`;
  /** The workloads whose work it does. */
  readonly workloads: readonly string[];
  /** Whether it is among the packages of benchmarks/peers. */
  readonly fromNpm?: boolean;
  /** Rejects with an `unavailable` error that says what to install. */
  open(threads: number): Promise<Contender>;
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

function python(library: string, workloads: readonly string[]): Peer {
  return {
    name: `peer:${library}`,
    workloads,
    open: async (threads) => (await import('./python.ts')).openPython(library, threads),
  };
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
  python('torch', [
    ...floatProducts,
    'gemm/int8',
    'graph/spmm',
    'optimizer/adamw-f32',
    'optimizer/many-adamw-f32',
    'train/mlp',
  ]),
  python('torch-bf16', floatProducts),
  python('torchao', ['optimizer/adamw-8bit', 'optimizer/adamw-4bit-block']),
  python('bitsandbytes', ['optimizer/adamw-8bit']),
];

/** A name may leave out its `peer:`. */
export function findPeers(wanted: boolean | readonly string[]): readonly Peer[] {
  if (typeof wanted === 'boolean') return wanted ? peers : [];
  const short = (name: string) => name.replace(/^peer:/, '');
  const [names, known] = [wanted.map(short), peers.map(({ name }) => short(name))];
  for (const name of names) checkChoice('peer', name, known);
  return peers.filter(({ name }) => names.includes(short(name)));
}
