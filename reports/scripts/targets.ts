// The project's speed targets. Each is a least ratio of two rows of one machine and thread count.
import type { ReportMachine } from '../src/report.ts';
import type { Row } from '../src/schema.ts';

export interface Target {
  backend: string;
  workload: string;
  /** What the shape is called, and the parameters that pick it out. */
  shape: [name: string, params: Row['params']];
  /** The fastest of these rows is the one to beat. Unless named, they share the workload or the backend. */
  against: { name: string; workload?: string; backends?: string[] };
  atLeast: number;
  /** Machines on which the target applies. */
  only?: [name: string, applies: (machine: ReportMachine) => boolean];
}

type Shape = Target['shape'];

const cube = (n: number): Shape => [`${n}³`, { m: n, n, k: n, prepacked: false }];
const fewRows = (m: number): Shape => [
  `m=${m}, 4096², prepacked`,
  { m, n: 4096, k: 4096, prepacked: true },
];
const tokens: Shape = [
  '8 × 2048 × 64',
  { batch: 1, heads: 8, seq: 2048, keys: 2048, dim: 64, causal: false },
];
const causal: Shape = [
  '12 × 2048 × 64, causal',
  { batch: 1, heads: 12, seq: 2048, dim: 64, causal: true },
];
const oneRow: Shape = ['int4, m=1, 4096²', { m: 1, n: 4096, k: 4096, weights: 'int4', group: 32 }];
const smolLm2: Shape = ['SmolLM2-135M, 4 × 256', { model: 'smollm2-135m', batch: 4, context: 256 }];
const scanned: Shape = ['2048 tokens', { tokens: 2048, heads: 32, chunk: 256 }];
const prefill: Shape = ['2048 × 4096²', { tokens: 2048, features: 4096, out: 4096 }];
const perceptron: Shape = ['width 1024, batch 512', { width: 1024, batch: 512 }];
const graph = (model?: string): Shape => [
  `${model ? `${model}, ` : ''}a million nodes`,
  { nodes: 1_000_000, edges: 7_000_000, ...(model && { model }) },
];
const manyTokens: Shape = [
  '4 × 32 × 4096 × 128',
  { batch: 4, heads: 32, seq: 4096, dim: 128, causal: false },
];
const tinyLlama: Shape = ['1.1B, 4 × 512', { model: 'tinyllama-1.1b', batch: 4, context: 512 }];
const manyWeights: Shape = ['16384²', { rows: 16_384, cols: 16_384 }];
const weights: Shape = ['4096²', { rows: 4096, cols: 4096 }];

const ortWeb = 'peer:onnxruntime-web';
const wasmPeers = [ortWeb, 'peer:tfjs-wasm'];
const nativePeers = ['peer:onnxruntime-node', 'peer:torch'];
const ours = (workload: string) => ({ name: `our ${workload}`, workload });
const torch = (name: string, workload: string, peer = 'torch') => ({
  name: `PyTorch ${name}`,
  workload,
  backends: [`peer:${peer}`],
});
const wasmPeerF32 = (workload: string) => ({
  name: 'the faster WASM peer, f32',
  workload,
  backends: wasmPeers,
});
const jaxJs = (workload: string) => ({
  name: 'jax-js, f32',
  workload,
  backends: ['peer:jax-js-webgpu'],
});
const matMulInteger = { name: 'onnxruntime-web MatMulInteger', backends: [ortWeb] };
const fusedOptimizers = ['optimizer/flash-adamw', 'optimizer/adamw-4bit-block'];
const otherOptimizers = [
  'adamw-8bit',
  'adamw-4bit',
  'adamw-4bit-factor',
  'sgdm-4bit',
  'flash-sgd',
  'flash-lion',
  'polar-adamw',
  'polar-adafactor',
  'lpmm-sgdm',
  'lpmm-adamw',
  'ternary',
  'smmf',
];

/** The methods, and their least speed-up on native and on wasm. `psq` has targets of its own. */
const fqtTargets: [string[], number, number][] = [
  [['ptq', 'daint8', 'lbt', 'ampa', 'shiftquant'], 2.5, 1.6],
  [['bhq', 'hq-lss'], 1.8, 1.3],
  [['one-bit'], 5.2, 3],
];

const withVnni: Target['only'] = [
  'Node 24 and AVX-VNNI',
  ({ facts }) =>
    Number(/\d+/.exec(facts.runtime ?? '')) >= 24 &&
    /\bavx.?vnni\b/i.test(String(facts.cpuFeatures)),
];

const withBf16: Target['only'] = [
  'AVX-512 BF16',
  ({ facts }) => /\bavx.?512.?bf16\b/i.test(String(facts.cpuFeatures)),
];

const on =
  (backend: string) =>
  (
    workload: string,
    shape: Shape,
    atLeast: number,
    against: Target['against'],
    only?: Target['only'],
  ): Target => ({
    backend,
    workload,
    shape,
    atLeast,
    against,
    only,
  });
const [wasm, native, cuda, webgpu] = ['wasm', 'native', 'cuda', 'webgpu'].map(on);

export const targets: Target[] = [
  wasm('gemm/f32', cube(1024), 1.2, wasmPeerF32('gemm/f32')),
  wasm('gemm/int8', cube(1024), 2.2, wasmPeerF32('gemm/f32')),
  wasm('gemm/int8', cube(1024), 1, matMulInteger),
  wasm('gemm/int8', cube(1024), 4.4, wasmPeerF32('gemm/f32'), withVnni),
  wasm('gemm/int8', cube(1024), 2, matMulInteger, withVnni),
  wasm('fqt/psq', cube(1024), 1.6, ours('fqt/f32')),
  wasm('fqt/psq', cube(1024), 2.8, ours('fqt/f32'), withVnni),
  wasm('attention/sage-vb', tokens, 1.4, ours('attention/f32')),
  wasm('attention/sage-vb', tokens, 2, wasmPeerF32('attention/f32')),
  ...fusedOptimizers.map((name) => wasm(name, weights, 1 / 2.5, ours('optimizer/adamw-f32'))),
  wasm('train/mlp', perceptron, 1.5, {
    name: 'tfjs-backend-wasm (unfused)',
    backends: ['peer:tfjs-wasm'],
  }),

  ...[1024, 2048].flatMap((n) => [
    native('gemm/f32', cube(n), 0.95, { name: 'the fastest peer', backends: nativePeers }),
    native('gemm/int8', cube(n), 0.97, { name: 'the fastest peer', backends: nativePeers }),
  ]),
  ...[1, 8, 16, 32, 64].map((m) =>
    native('gemm/int8', fewRows(m), 1.3, { name: 'the fastest peer', backends: nativePeers }),
  ),
  native('gemm/bf16', cube(1024), 0.9, torch('bf16 product', 'gemm/bf16'), withBf16),
  native('gemm/grouped', oneRow, 1.3, ours('gemm/int8')),
  native('fqt/psq', cube(1024), 3, torch('f32 linear', 'fqt/f32')),
  native('train/mlp-fqt', perceptron, 1.5, torch('f32 step', 'train/mlp')),
  native('train/mlp-fqt', perceptron, 1, torch('bf16 autocast step', 'train/mlp', 'torch-bf16')),
  ...fqtTargets.flatMap(([methods, overTorch, overOurs]) =>
    methods.flatMap((method) => [
      native(`fqt/${method}`, cube(1024), overTorch, torch('f32 linear', 'fqt/f32')),
      wasm(`fqt/${method}`, cube(1024), overOurs, ours('fqt/f32')),
    ]),
  ),
  native('attention/sage-vb', tokens, 2.5, torch('f32 attention', 'attention/f32')),
  native('attention/sage-vb', tokens, 1, torch('bf16 attention', 'attention/f32', 'torch-bf16')),
  native('attention/train-f32', causal, 1.5, torch('f32 attention', 'attention/train-f32')),
  native('model/train-step', smolLm2, 2, {
    name: "PyTorch's fastest mode",
    backends: ['peer:torch', 'peer:torch-bf16'],
  }),
  ...fusedOptimizers.map((name) =>
    native(name, weights, 1, torch('fused f32 AdamW', 'optimizer/adamw-f32')),
  ),
  native('graph/spmm', graph(), 1, torch('CSR product', 'graph/spmm')),
  native('graph/tango', graph('gcn'), 1.2, ours('graph/train-f32')),
  native('graph/tango', graph('gat'), 1.5, ours('graph/train-f32')),
  native('graph/topgq', graph('gcn'), 1.7, ours('graph/infer-f32')),
  native('sequence/ssdi8', scanned, 1.47, ours('sequence/ssd-f32')),
  native('sequence/stamp', prefill, 1 / 1.1, ours('sequence/mixed')),
  ...otherOptimizers.map((name) =>
    native(`optimizer/${name}`, weights, 1 / 2, torch('fused f32 AdamW', 'optimizer/adamw-f32')),
  ),
  native(
    'optimizer/many-adamw-f32',
    ['400 × 64 × 96', { tensors: 400 }],
    0.97,
    torch('fused f32 AdamW', 'optimizer/many-adamw-f32'),
  ),
  native('optimizer/adamw-8bit', weights, 12, {
    name: 'the faster of bitsandbytes (unfused) and torchao',
    backends: ['peer:bitsandbytes', 'peer:torchao'],
  }),
  cuda('fqt/int8', cube(8192), 1.3, torch('bf16 layer', 'fqt/bf16', 'torch-cuda-bf16')),
  cuda(
    'attention/sage-vb',
    manyTokens,
    1.2,
    torch('bf16 attention', 'attention/f32', 'torch-cuda-bf16'),
  ),
  ...fusedOptimizers.map((name) =>
    cuda(name, manyWeights, 2, torch('fused f32 AdamW', 'optimizer/adamw-f32', 'torch-cuda')),
  ),
  cuda('model/train-step', tinyLlama, 1, torch('bf16 step', 'model/train-step', 'torch-cuda-bf16')),
  webgpu('gemm/int8', cube(4096), 1.5, jaxJs('gemm/f32')),
  webgpu('attention/sage-vb', manyTokens, 1.5, jaxJs('attention/f32')),
];
