// The project's speed targets. Each is a least ratio of two rows of one machine and thread count.
import type { Row } from '../src/schema.ts';

export interface Target {
  backend: string;
  workload: string;
  /** What the shape is called, and the parameters that pick it out. */
  shape: [name: string, params: Row['params']];
  /** The fastest of these rows is the one to beat. Unless named, they share the workload or the backend. */
  against: { name: string; workload?: string; backends?: string[] };
  atLeast: number;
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
const smolLm2: Shape = ['SmolLM2-135M, 4 × 256', { model: 'smollm2-135m', batch: 4, context: 256 }];
const scanned: Shape = ['2048 tokens', { tokens: 2048, heads: 32, chunk: 256 }];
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
const nativePeer = { name: 'the fastest peer', backends: ['peer:onnxruntime-node', 'peer:torch'] };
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

const on =
  (backend: string) =>
  (workload: string, shape: Shape, atLeast: number, against: Target['against']): Target => ({
    backend,
    workload,
    shape,
    atLeast,
    against,
  });
const [wasm, native, cuda, webgpu] = ['wasm', 'native', 'cuda', 'webgpu'].map(on);

export const targets: Target[] = [
  wasm('gemm/f32', cube(1024), 1.2, wasmPeerF32('gemm/f32')),
  wasm('gemm/int8', cube(1024), 2.2, wasmPeerF32('gemm/f32')),
  wasm('gemm/int8', cube(1024), 1, matMulInteger),
  wasm('attention/sage-vb', tokens, 2, wasmPeerF32('attention/f32')),
  wasm('train/mlp', perceptron, 1.5, {
    name: 'tfjs-backend-wasm (unfused)',
    backends: ['peer:tfjs-wasm'],
  }),

  native('gemm/f32', cube(1024), 0.95, nativePeer),
  native('gemm/int8', cube(1024), 0.97, nativePeer),
  ...[1, 64].map((m) => native('gemm/int8', fewRows(m), 1.3, nativePeer)),
  native('fqt/psq', cube(1024), 3, torch('f32 linear', 'fqt/f32')),
  native('train/mlp-fqt', perceptron, 1.5, torch('f32 step', 'train/mlp')),
  native('attention/sage-vb', tokens, 2.5, torch('f32 attention', 'attention/f32')),
  native('attention/train-f32', causal, 1.5, torch('f32 attention', 'attention/train-f32')),
  native('model/train-step', smolLm2, 2, {
    name: "PyTorch's fastest mode",
    backends: ['peer:torch', 'peer:torch-bf16'],
  }),
  ...fusedOptimizers.map((name) =>
    native(name, weights, 1, torch('fused f32 AdamW', 'optimizer/adamw-f32')),
  ),
  native('graph/spmm', graph(), 1, torch('CSR matmul', 'graph/spmm')),
  native('graph/tango', graph('gcn'), 1.2, ours('graph/train-f32')),
  native('graph/tango', graph('gat'), 1.5, ours('graph/train-f32')),
  native('graph/topgq', graph('gcn'), 1.7, ours('graph/infer-f32')),
  native('sequence/ssdi8', scanned, 1.47, ours('sequence/ssd-f32')),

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
