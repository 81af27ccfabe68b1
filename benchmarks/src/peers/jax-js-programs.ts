// Each workload in jax-js. Its functions consume their arrays, so one that is used again is passed as `ref`.
import { unfusedMark } from '@lowbit/reports/identity';
import { floatsOf } from '../tensors.ts';
import type { Problem } from '../workload.ts';
import { causalMask, checkEveryQuerySees, transposed } from './common.ts';

// The little that is used of a package that need not be installed.
export interface JaxArray {
  readonly ref: JaxArray;
  add(other: JaxArray | number): JaxArray;
  sub(other: JaxArray | number): JaxArray;
  mul(other: JaxArray | number): JaxArray;
  div(other: JaxArray | number): JaxArray;
  transpose(axes?: number[]): JaxArray;
  reshape(shape: number[]): JaxArray;
  blockUntilReady(): Promise<unknown>;
  /** Consumes the array. */
  data(): Promise<Float32Array>;
  dispose(): void;
}
export type Arrays = Record<string, JaxArray>;
export interface Jax {
  init(device: 'webgpu'): Promise<string[]>;
  defaultDevice(device: 'webgpu'): void;
  getWebGPUDevice(): GPUDevice;
  jit(work: (inputs: Arrays) => Arrays): ((inputs: Arrays) => Arrays) & { dispose(): void };
  numpy: {
    array(values: Float32Array, options: { shape: readonly number[] }): JaxArray;
    matmul(a: JaxArray, b: JaxArray): JaxArray;
    sqrt(x: JaxArray): JaxArray;
  };
  nn: { softmax(x: JaxArray, axis: number): JaxArray };
}

export type Upload = (values: Float32Array, shape: readonly number[]) => JaxArray;

export interface Program {
  /** What is compiled. */
  compute(inputs: Arrays): Arrays;
  /** The inputs of each call. Outputs of one name are joined in this order. */
  calls: Arrays[];
  /** For an optimizer: the calls are its steps, and each takes the last one's outputs as inputs too. */
  state?: Arrays;
}

type Programs = Record<string, (upload: Upload) => Program>;

/** The scores of one call of attention. It is the largest buffer that every adapter can bind. */
const maxScoresBytes = 2 ** 27;

function gemm({ numpy: { matmul } }: Jax, { inputs, params }: Problem): Programs {
  const { m, n, k } = params as Record<string, number>;
  const [left, right] = [floatsOf(inputs.a), floatsOf(inputs.b)];
  return {
    matmul: (upload) => ({
      compute: ({ a, b }) => ({ c: matmul(a, b) }),
      calls: [{ a: upload(left, [m, k]), b: upload(transposed(right, n, k), [k, n]) }],
    }),
    'matmul, b transposed': (upload) => ({
      compute: ({ a, b }) => ({ c: matmul(a, b.transpose()) }),
      calls: [{ a: upload(left, [m, k]), b: upload(right, [n, k]) }],
    }),
  };
}

function linearStep({ numpy: { matmul } }: Jax, { inputs }: Problem): Programs {
  return {
    matmul(upload) {
      const [x, w, dy] = [inputs.x, inputs.w, inputs.dy].map((t) => upload(floatsOf(t), t.shape));
      return {
        compute: ({ x, w, dy }) => ({
          y: matmul(x.ref, w.ref.transpose()),
          dx: matmul(dy.ref, w),
          dw: matmul(dy.transpose(), x),
        }),
        calls: [{ x, w, dy }],
      };
    },
  };
}

/** Its `dotProductAttention` is these same operations, on the scores of all heads at once. */
function attention({ numpy: { matmul }, nn }: Jax, { inputs, params }: Problem): Programs {
  checkEveryQuerySees(params);
  const { batch, heads, kvHeads, seq, keys, dim, valueDim } = params as Record<string, number>;
  const group = heads / kvHeads;
  const headsInCall = Math.max(1, Math.floor(maxScoresBytes / (4 * group * seq * keys)));
  function compute({ q, k, v, mask }: Arrays): Arrays {
    let scores = matmul(q, k.transpose([0, 2, 1])).mul(dim ** -0.5);
    if (params.causal)
      scores = scores
        .reshape([-1, seq, keys])
        .add(mask)
        .reshape([-1, group * seq, keys]);
    return { out: matmul(nn.softmax(scores, -1), v) };
  }
  return {
    [`matmul and softmax${unfusedMark}`](upload) {
      const mask = params.causal === true && { mask: upload(causalMask(seq, keys), [seq, keys]) };
      const calls: Arrays[] = [];
      for (let first = 0; first < batch * kvHeads; first += headsInCall) {
        const count = Math.min(headsInCall, batch * kvHeads - first);
        const part = (name: string, rows: number, cols: number) =>
          upload(
            floatsOf(inputs[name]).subarray(first * rows * cols, (first + count) * rows * cols),
            [count, rows, cols],
          );
        const [q, k, v] = [
          part('q', group * seq, dim),
          part('k', keys, dim),
          part('v', keys, valueDim),
        ];
        calls.push({ q, k, v, ...mask });
      }
      return { compute, calls };
    },
  };
}

/** Each of the three results is a kernel of its own. */
function adamW({ numpy: { sqrt } }: Jax, { inputs, params }: Problem): Programs {
  const { rows, cols, steps, lr, beta1, beta2, eps, weightDecay } = params as Record<
    string,
    number
  >;
  function compute({ param, m, v, grad, mScale, vScale }: Arrays): Arrays {
    const nextM = m.mul(beta1).add(grad.ref.mul(1 - beta1));
    const nextV = v.mul(beta2).add(grad.ref.mul(grad).mul(1 - beta2));
    const update = nextM.ref.mul(mScale).div(sqrt(nextV.ref.mul(vScale)).add(eps));
    return { param: param.mul(1 - lr * weightDecay).sub(update), m: nextM, v: nextV };
  }
  const size = rows * cols;
  return {
    [`AdamW${unfusedMark}`](upload) {
      const matrix = (values: Float32Array) => upload(values, [rows, cols]);
      const zeros = new Float32Array(size);
      return {
        compute,
        state: { param: matrix(floatsOf(inputs.param)), m: matrix(zeros), v: matrix(zeros) },
        calls: Array.from({ length: steps }, (_, step) => ({
          grad: matrix(floatsOf(inputs.grad).subarray(step * size, (step + 1) * size)),
          mScale: upload(Float32Array.of(lr / (1 - beta1 ** (step + 1))), [1]),
          vScale: upload(Float32Array.of(1 / (1 - beta2 ** (step + 1))), [1]),
        })),
      };
    },
  };
}

export const programsOf: Record<string, (jax: Jax, problem: Problem) => Programs> = {
  'gemm/f32': gemm,
  'fqt/f32': linearStep,
  'attention/f32': attention,
  'optimizer/adamw-f32': adamW,
};
