// The inside of a Mamba-2 block. Fields have the names of the reference implementation's checkpoints.
import { compute, elementCount, lazy, type Tensor, uniformValues } from '@lowbit/core';
import type { BlockOptions, BlockState } from '@lowbit/sequence';
import {
  causalConv,
  causalConvInputGradient,
  causalConvWeightGradient,
} from '@lowbit/sequence/ssdi8/causal-conv';
import { floatScan } from '@lowbit/sequence/ssdi8/float-scan';
import { scanGradients } from '@lowbit/sequence/ssdi8/scan-gradients';
import { timeSteps, timeStepSlopes } from '@lowbit/sequence/ssdi8/time-steps';
import { add, mul, reshape, silu, swiglu } from '../functions.ts';
import { slice } from '../indexing.ts';
import { type Initializer, Module } from '../module.ts';
import { operation, scoped } from '../tape.ts';
import { type Input, type Parameter, savedValue, type Variable } from '../variable.ts';
import { Linear } from './products.ts';
import { RmsNorm, rmsNorm } from './rms-norm.ts';

export type MixerSettings = Required<BlockOptions> & {
  heads: number;
  kernelSize: number;
  bias: boolean;
  convBias: boolean;
};

/** Depthwise, over `[batch, tokens, channels]`. */
class CausalConv1d extends Module {
  /** `[channels, 1, kernelSize]`. */
  readonly weight: Parameter;
  readonly bias?: Parameter;

  constructor(init: Initializer, channels: number, { kernelSize, convBias }: MixerSettings) {
    super();
    this.weight = init.normal([channels, 1, kernelSize], (3 * kernelSize) ** -0.5);
    if (convBias) this.bias = init.constant([channels], 0);
  }

  /** `window` holds the tokens before these, and is moved on. */
  forward(input: Input, window?: Tensor): Variable {
    const [channels, , kernelSize] = this.weight.shape;
    return operation(
      [input, this.weight, ...(this.bias ? [this.bias] : [])],
      (x, weight, bias?: Variable) => {
        const taps = () => weight.value.reshape([channels, kernelSize]);
        return {
          value: causalConv(x.value, taps(), bias?.value ?? 0, window),
          saved: savedValue(x),
          activations: savedValue(x),
          backward: (dy, [needsX, needsWeight]) => [
            needsX ? causalConvInputGradient(dy, taps()) : undefined,
            needsWeight
              ? causalConvWeightGradient(dy, x.value, kernelSize).reshape(weight.shape)
              : undefined,
            dy,
          ],
        };
      },
    );
  }
}

/** Normalizes each of `groups` equal parts of a row apart. */
class GroupRmsNorm extends RmsNorm {
  readonly #groups: number;
  readonly #eps: number;

  constructor(init: Initializer, width: number, { groups, eps }: MixerSettings) {
    super(init, width, { eps });
    this.#eps = eps;
    this.#groups = groups;
  }

  override forward(input: Input): Variable {
    if (this.#groups === 1) return super.forward(input);
    const size = this.weight.shape[0] / this.#groups;
    const parts = reshape(input, [elementCount(input.shape) / size, size]);
    const ones = input.device.tensor(new Float32Array(size).fill(1));
    return mul(reshape(rmsNorm(parts, ones, { eps: this.#eps }), input.shape), this.weight);
  }
}

/** The selective scan, with steps `softplus(dt)` and rates `-exp(aLog)`. It updates `state`, if given. */
function selectiveScan(
  inputs: Record<'x' | 'dt' | 'aLog' | 'b' | 'c', Input>,
  { chunk, dtLimit }: MixerSettings,
  state?: Tensor,
): Variable {
  const given = [inputs.x, inputs.dt, inputs.aLog, inputs.b, inputs.c];
  return operation(given, (x, dt, aLog, b, c) => {
    const operands = () => ({
      x: x.value,
      dt: compute(timeSteps(dt.lazy, dtLimit)),
      a: compute(aLog.lazy.exp().mul(-1)),
      b: b.value,
      c: c.value,
    });
    return {
      value: floatScan(operands(), chunk, state),
      saved: [x, dt, aLog, b, c].map(savedValue),
      // The steps stay in f32, as they are summed into exponents.
      activations: [x, b, c].map(savedValue),
      backward(dy) {
        const at = operands();
        const d = scanGradients(at, dy);
        return [d.x, timeStepSlopes(dt.lazy, dtLimit).mul(d.dt), lazy(d.a).mul(at.a), d.b, d.c];
      },
    };
  });
}

/** The block without its first norm and its residual connection. */
export class Mamba2Mixer extends Module {
  /** Its outputs are the gate, x, B, C and dt. */
  readonly in_proj: Linear;
  readonly conv1d: CausalConv1d;
  readonly dt_bias: Parameter;
  readonly A_log: Parameter;
  readonly D: Parameter;
  readonly norm: RmsNorm;
  readonly out_proj: Linear;
  readonly #settings: MixerSettings;

  constructor(init: Initializer, width: number, settings: MixerSettings) {
    super();
    const { heads, headDim, groups, stateDim, bias } = (this.#settings = settings);
    const inner = heads * headDim;
    const convDim = inner + 2 * groups * stateDim;
    const perHead = (valueOf: (uniform: number) => number) => {
      const [parameter, source] = [init.constant([heads], 0), init.source()];
      if (parameter.loaded) parameter.value.write(uniformValues(heads, source).map(valueOf));
      return parameter;
    };
    this.in_proj = new Linear(init, width, inner + convDim + heads, { bias });
    this.conv1d = new CausalConv1d(init, convDim, settings);
    // As in the reference: steps are log-uniform from 0.001 to 0.1, and rates uniform from 1 to 16.
    this.dt_bias = perHead((uniform) => Math.log(Math.expm1(0.001 * 100 ** uniform)));
    this.A_log = perHead((uniform) => Math.log(1 + 15 * uniform));
    this.D = init.constant([heads], 1);
    this.norm = new GroupRmsNorm(init, inner, settings);
    this.out_proj = new Linear(init, inner, width, { bias });
  }

  /** It goes on from `carried`, if given. */
  forward(input: Input, carried?: BlockState): Variable {
    const { heads, headDim, groups, stateDim } = this.#settings;
    const [batch, tokens] = input.shape;
    const [inner, [convDim]] = [heads * headDim, this.conv1d.weight.shape];
    const cut = (whole: Variable, start: number, ...shape: number[]) =>
      reshape(slice(whole, 2, start, start + elementCount(shape)), [batch, tokens, ...shape]);
    return scoped(input.device, () => {
      const projected = this.in_proj.forward(input);
      const convolved = silu(this.conv1d.forward(cut(projected, inner, convDim), carried?.window));
      const x = cut(convolved, 0, heads, headDim);
      const b = cut(convolved, inner, groups, stateDim);
      const c = cut(convolved, inner + groups * stateDim, groups, stateDim);
      const dt = add(cut(projected, inner + convDim, heads), this.dt_bias);
      const scanned = selectiveScan(
        { x, dt, aLog: this.A_log, b, c },
        this.#settings,
        carried?.state,
      );
      const y = add(scanned, mul(x, reshape(this.D, [heads, 1])));
      const gated = swiglu(cut(projected, 0, inner), reshape(y, [batch, tokens, inner]));
      return this.out_proj.forward(this.norm.forward(gated));
    });
  }
}
