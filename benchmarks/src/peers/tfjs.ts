// TensorFlow.js on its WebAssembly backend. Only plain two-axis products reach its XNNPACK kernels,
// so operands are transposed by their own operation, and attention goes head by head.
import { LowbitError } from '@lowbit/core';
import { unfusedMark } from '@lowbit/reports/identity';
import { Worker } from 'node:worker_threads';
import { floatsOf, mapValues } from '../tensors.ts';
import { type OpenTarget, type Route, wallTimeNs } from '../workers/routes.ts';
import type { Problem } from '../workload.ts';
import { causalMask, checkEveryQuerySees, peerInfo } from './common.ts';
import { peerRequire } from './npm-packages.ts';

// The little that is used of two packages that need not be installed.
interface Disposable {
  dispose(): void;
}
interface Tensor extends Disposable {
  dataSync(): Float32Array;
}
interface Adam extends Disposable {
  applyGradients(gradients: { name: string; tensor: Tensor }[]): void;
  accumulatedFirstMoment: { variable: Tensor }[];
}
interface Tfjs {
  version_core: string;
  Tensor: new () => Tensor;
  env(): { set(flag: string, value: boolean): void };
  enableProdMode(): void;
  setBackend(name: string): Promise<boolean>;
  tensor(values: Float32Array, shape: readonly number[]): Tensor;
  keep(x: Tensor): Tensor;
  tidy<Result>(work: () => Result): Result;
  reshape(x: Tensor, shape: number[]): Tensor;
  unstack(x: Tensor): Tensor[];
  stack(parts: Tensor[]): Tensor;
  transpose(x: Tensor): Tensor;
  matMul(a: Tensor, b: Tensor): Tensor;
  add(a: Tensor, b: Tensor): Tensor;
  sub(a: Tensor, b: Tensor): Tensor;
  mul(a: Tensor, b: Tensor | number): Tensor;
  sum(x: Tensor, axis: number): Tensor;
  relu(x: Tensor): Tensor;
  step(x: Tensor): Tensor;
  cast(x: Tensor, dtype: 'int32' | 'float32'): Tensor;
  oneHot(indices: Tensor, depth: number): Tensor;
  zeros(shape: number[]): Tensor;
  variable(initial: Tensor): Tensor & { name: string };
  train: { adam(rate: number): Adam };
  softmax(x: Tensor): Tensor;
}
interface WasmBackend {
  setThreadsCount(count: number): void;
  getThreadsCount(): number;
}

type Tensors = Record<string, Tensor>;

/** Sets up, and gives the work. Only what it hands to `own` outlives the setting up. */
type Program = (
  tf: Tfjs,
  inputs: Tensors,
  problem: Problem,
  own: <Item extends Disposable>(item: Item) => Item,
) => () => Tensors;

/** Attention and Adam are each a series of operations, where lowbit has one kernel. */
const unfused = ['attention/f32', 'train/mlp'];

const programs: Record<string, Program> = {
  'gemm/f32'(tf, { a, b }, _, own) {
    const columns = own(tf.transpose(b));
    return () => ({ c: tf.matMul(a, columns) });
  },
  'fqt/f32':
    (tf, { x, w, dy }) =>
    () => ({
      y: tf.matMul(x, tf.transpose(w)),
      dx: tf.matMul(dy, w),
      dw: tf.matMul(tf.transpose(dy), x),
    }),
  // The backward pass is written out, as the library's own multiplies transposed operands without XNNPACK.
  'train/mlp'(tf, { x, labels, w1, w2, w3 }, { params }, own) {
    const { batch, width, classes, lr } = params as Record<string, number>;
    const weights = [w1, w2, w3].map((initial) => own(tf.variable(initial)));
    const biases = [width, width, classes].map((size) => own(tf.variable(tf.zeros([size]))));
    const targets = own(tf.cast(tf.oneHot(tf.cast(labels, 'int32'), classes), 'float32'));
    const adam = own(tf.train.adam(lr));
    const linear = (input: Tensor, layer: number) =>
      tf.add(tf.matMul(input, tf.transpose(weights[layer])), biases[layer]);
    return () => {
      const h1 = tf.relu(linear(x, 0));
      const h2 = tf.relu(linear(h1, 1));
      const dy3 = tf.mul(tf.sub(tf.softmax(linear(h2, 2)), targets), 1 / batch);
      const dy2 = tf.mul(tf.matMul(dy3, weights[2]), tf.step(h2));
      const dy1 = tf.mul(tf.matMul(dy2, weights[1]), tf.step(h1));
      const [ins, outs] = [
        [x, h1, h2],
        [dy1, dy2, dy3],
      ];
      adam.applyGradients([
        ...weights.map(({ name }, i) => ({
          name,
          tensor: tf.matMul(tf.transpose(outs[i]), ins[i]),
        })),
        ...biases.map(({ name }, i) => ({ name, tensor: tf.sum(outs[i], 0) })),
      ]);
      const [m1, m2, m3] = adam.accumulatedFirstMoment.map(({ variable }) => variable);
      return { m1, m2, m3 };
    };
  },
  'attention/f32'(tf, { q, k, v }, { params }, own) {
    const { heads, kvHeads, seq, keys, dim, valueDim } = params as Record<string, number>;
    const byHead = (x: Tensor, rows: number, cols: number) =>
      tf.unstack(tf.reshape(x, [-1, rows, cols])).map(own);
    const [queries, values] = [byHead(q, seq, dim), byHead(v, keys, valueDim)];
    const keyColumns = byHead(k, keys, dim).map((head) => own(tf.transpose(head)));
    const mask = params.causal ? own(tf.tensor(causalMask(seq, keys), [seq, keys])) : undefined;
    const attend = (query: Tensor, head: number) =>
      tf.tidy(() => {
        const kvHead = Math.floor(head / (heads / kvHeads));
        const scores = tf.matMul(tf.mul(query, dim ** -0.5), keyColumns[kvHead]);
        return tf.matMul(tf.softmax(mask ? tf.add(scores, mask) : scores), values[kvHead]);
      });
    return () => ({ out: tf.stack(queries.map(attend)) });
  },
};

/**
 * The threaded build starts its workers from blob URLs, which Node's workers cannot load, so by itself
 * it never uses threads there. This hands them the same two scripts from the package's files.
 */
function allowThreads(require: NodeJS.Require, threads: number): void {
  const stem = '@tensorflow/tfjs-backend-wasm/wasm-out/tfjs-backend-wasm-threaded-simd';
  const { wasmWorkerContents } = require(`${stem}.worker.js`) as { wasmWorkerContents: string };
  const mainScript = JSON.stringify(require.resolve(`${stem}.js`));
  const source = `URL.createObjectURL = () => ${mainScript}; ${wasmWorkerContents.replaceAll('\n', '\\n')}`;
  const workerThreads = require('node:worker_threads') as { Worker: unknown };
  workerThreads.Worker = class extends Worker {
    constructor() {
      super(source, { eval: true });
    }
  };
  // It also takes no more threads than half of the processors that it sees.
  const os = require('node:os') as { cpus(): unknown[] };
  os.cpus = () => Array.from({ length: 2 * threads });
}

export async function openTfjs(threads: number): Promise<OpenTarget> {
  const require = peerRequire('@tensorflow/tfjs-core', '@tensorflow/tfjs-backend-wasm');
  const tf = require('@tensorflow/tfjs-core') as Tfjs;
  const wasm = require('@tensorflow/tfjs-backend-wasm') as WasmBackend;
  tf.enableProdMode();
  if (threads > 1) allowThreads(require, threads);
  tf.env().set('WASM_HAS_MULTITHREAD_SUPPORT', threads > 1);
  wasm.setThreadsCount(threads);
  if (!(await tf.setBackend('wasm')) || wasm.getThreadsCount() !== threads) {
    throw new LowbitError(
      'unavailable',
      `its WebAssembly backend does not start with ${threads} threads`,
    );
  }

  function routeOf(workload: string, problem: Problem): Route {
    checkEveryQuerySees(problem.params);
    const owned: Disposable[] = [];
    const own = <Item extends Disposable>(item: Item) => {
      owned.push(item instanceof tf.Tensor ? tf.keep(item) : item);
      return item;
    };
    const run = tf.tidy(() => {
      const inputs = mapValues(problem.inputs, (x) => own(tf.tensor(floatsOf(x), x.shape)));
      return programs[workload](tf, inputs, problem, own);
    });
    return {
      outputs: () =>
        Promise.resolve(tf.tidy(() => mapValues(run(), (tensor) => tensor.dataSync()))),
      timeNs: (count) =>
        wallTimeNs(() => {
          for (let i = 0; i < count; i++) tf.tidy(() => void run());
        }),
      dispose: async () => owned.forEach((item) => item.dispose()),
    };
  }

  return {
    info: peerInfo('tfjs-wasm', tf.version_core, threads),
    routes: ({ name }, problem) => ({
      [`XNNPACK${unfused.includes(name) ? unfusedMark : ''}`]: () => routeOf(name, problem),
    }),
    close: () => Promise.resolve(),
  };
}
