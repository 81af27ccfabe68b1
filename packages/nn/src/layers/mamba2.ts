// Mamba-2 (Dao and Gu, 2024). Fields have the names of the reference implementation's checkpoints.
import { badInput, compute, elementCount, lazy, operandsOf, uniformValues } from '@lowbit/core';
import { logistic, softplus } from '@lowbit/core/activations';
import { checkOneInput, checkSizes } from '@lowbit/fqt/options';
import type { BlockSizes } from '@lowbit/sequence';
import {
  causalConv,
  causalConvInputGradient,
  causalConvWeightGradient,
} from '@lowbit/sequence/ssdi8/causal-conv';
import { floatScan } from '@lowbit/sequence/ssdi8/float-scan';
import { scanGradients } from '@lowbit/sequence/ssdi8/scan-gradients';
import { add, mul, reshape, silu, swiglu } from '../functions.ts';
import { slice } from '../indexing.ts';
import type { InferenceForm } from '../inference.ts';
import { checkLayer, type Initializer, Module } from '../module.ts';
import { operation, scoped } from '../tape.ts';
import { type Input, type Parameter, savedValue, type Variable, variableOf } from '../variable.ts';
import { Linear } from './products.ts';
import { RmsNorm, rmsNorm } from './rms-norm.ts';

export interface Mamba2BlockOptions extends BlockSizes {
  /** The heads have `expand * width` channels in all. Default 2. */
  expand?: number;
  /** Of the convolution. Default 4. */
  kernelSize?: number;
}

/** Depthwise, over `[batch, tokens, channels]`. */
class CausalConv1d extends Module {
  /** `[channels, 1, kernelSize]`. */
  readonly weight: Parameter;
  readonly bias: Parameter;

  constructor(init: Initializer, channels: number, kernelSize: number) {
    super();
    this.weight = init.normal([channels, 1, kernelSize], (3 * kernelSize) ** -0.5);
    this.bias = init.constant([channels], 0);
  }

  forward(input: Input): Variable {
    const [channels, , kernelSize] = this.weight.shape;
    return operation([input, this.weight, this.bias], (x, weight, bias) => {
      const taps = () => weight.value.reshape([channels, kernelSize]);
      return {
        value: causalConv(x.value, taps(), bias.value),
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
    });
  }
}

/** Normalizes each of `groups` equal parts of a row apart. */
class GroupRmsNorm extends RmsNorm {
  readonly #groups: number;

  constructor(init: Initializer, width: number, groups: number) {
    super(init, width);
    this.#groups = groups;
  }

  override forward(input: Input): Variable {
    if (this.#groups === 1) return super.forward(input);
    const size = this.weight.shape[0] / this.#groups;
    const parts = reshape(input, [elementCount(input.shape) / size, size]);
    const ones = input.device.tensor(new Float32Array(size).fill(1));
    return mul(reshape(rmsNorm(parts, ones), input.shape), this.weight);
  }
}

/** The selective scan, with steps `softplus(dt)` and rates `-exp(aLog)`. */
function selectiveScan(
  inputs: Record<'x' | 'dt' | 'aLog' | 'b' | 'c', Input>,
  chunk: number,
): Variable {
  const given = [inputs.x, inputs.dt, inputs.aLog, inputs.b, inputs.c];
  return operation(given, (x, dt, aLog, b, c) => {
    const operands = () => ({
      x: x.value,
      dt: compute(softplus(dt.lazy)),
      a: compute(aLog.lazy.exp().mul(-1)),
      b: b.value,
      c: c.value,
    });
    return {
      value: floatScan(operands(), chunk),
      saved: [x, dt, aLog, b, c].map(savedValue),
      // The steps stay in f32, as they are summed into exponents.
      activations: [x, b, c].map(savedValue),
      backward(dy) {
        const at = operands();
        const d = scanGradients(at, dy);
        return [d.x, logistic(dt.lazy).mul(d.dt), lazy(d.a).mul(at.a), d.b, d.c];
      },
    };
  });
}

/** The block without its first norm and its residual connection. */
class Mamba2Mixer extends Module {
  /** Its outputs are the gate, x, B, C and dt. */
  readonly in_proj: Linear;
  readonly conv1d: CausalConv1d;
  readonly dt_bias: Parameter;
  readonly A_log: Parameter;
  readonly D: Parameter;
  readonly norm: RmsNorm;
  readonly out_proj: Linear;
  readonly #sizes: Required<BlockSizes>;

  constructor(
    init: Initializer,
    width: number,
    heads: number,
    kernelSize: number,
    sizes: Required<BlockSizes>,
  ) {
    super();
    const { headDim, groups, stateDim } = (this.#sizes = sizes);
    const inner = heads * headDim;
    const convDim = inner + 2 * groups * stateDim;
    const perHead = (valueOf: (uniform: number) => number) => {
      const [parameter, source] = [init.constant([heads], 0), init.source()];
      if (parameter.loaded) parameter.value.write(uniformValues(heads, source).map(valueOf));
      return parameter;
    };
    this.in_proj = new Linear(init, width, inner + convDim + heads, { bias: false });
    this.conv1d = new CausalConv1d(init, convDim, kernelSize);
    // As in the reference: steps are log-uniform from 0.001 to 0.1, and rates uniform from 1 to 16.
    this.dt_bias = perHead((uniform) => Math.log(Math.expm1(0.001 * 100 ** uniform)));
    this.A_log = perHead((uniform) => Math.log(1 + 15 * uniform));
    this.D = init.constant([heads], 1);
    this.norm = new GroupRmsNorm(init, inner, groups);
    this.out_proj = new Linear(init, inner, width, { bias: false });
  }

  forward(input: Input): Variable {
    const { headDim, groups, stateDim, chunk } = this.#sizes;
    const [[batch, tokens], [heads]] = [input.shape, this.D.shape];
    const [inner, [convDim]] = [heads * headDim, this.conv1d.bias.shape];
    const cut = (whole: Variable, start: number, ...shape: number[]) =>
      reshape(slice(whole, 2, start, start + elementCount(shape)), [batch, tokens, ...shape]);
    return scoped(input.device, () => {
      const projected = this.in_proj.forward(input);
      const convolved = silu(this.conv1d.forward(cut(projected, inner, convDim)));
      const x = cut(convolved, 0, heads, headDim);
      const b = cut(convolved, inner, groups, stateDim);
      const c = cut(convolved, inner + groups * stateDim, groups, stateDim);
      const dt = add(cut(projected, inner + convDim, heads), this.dt_bias);
      const scanned = selectiveScan({ x, dt, aLog: this.A_log, b, c }, chunk);
      const y = add(scanned, mul(x, reshape(this.D, [heads, 1])));
      const gated = swiglu(cut(projected, 0, inner), reshape(y, [batch, tokens, inner]));
      return this.out_proj.forward(this.norm.forward(gated));
    });
  }
}

/** `x + mixer(norm(x))` for `[batch, tokens, width]`. Each sequence starts from a zero state. */
export class Mamba2Block extends Module {
  readonly norm: RmsNorm;
  readonly mixer: Mamba2Mixer;
  readonly sizes: Readonly<Required<BlockSizes>>;
  /** It runs in the block's place. `quantizeMamba2` sets it. */
  inference?: InferenceForm;

  constructor(init: Initializer, width: number, options: Mamba2BlockOptions = {}) {
    super();
    checkLayer('Mamba2Block', [arguments.length, 3], init, options, [
      'expand',
      'headDim',
      'stateDim',
      'groups',
      'chunk',
      'kernelSize',
    ]);
    const {
      expand = 2,
      headDim = 64,
      stateDim = 128,
      groups = 1,
      chunk = 256,
      kernelSize = 4,
    } = options;
    checkSizes({ width, expand, headDim, kernelSize });
    const heads = (expand * width) / headDim;
    if (!Number.isInteger(heads))
      throw badInput(`${expand} times a width of ${width} does not split into heads of ${headDim}`);
    this.sizes = { headDim, stateDim, groups, chunk };
    // The scan's contract refuses the sizes that it cannot run.
    operandsOf({ op: 'ssd', batch: 1, tokens: 1, heads, ...this.sizes, precision: 'f32' });
    this.norm = new RmsNorm(init, width);
    this.mixer = new Mamba2Mixer(init, width, heads, kernelSize, this.sizes);
  }

  forward(input: Input, ...surplus: unknown[]): Variable {
    checkOneInput('forward', [input, ...surplus]);
    const x = variableOf(input);
    const [width] = this.norm.weight.shape;
    if (x.shape.length !== 3 || x.shape[2] !== width)
      throw badInput(`a Mamba2Block takes [batch, tokens, ${width}], not [${x.shape.join(', ')}]`);
    if (this.inference) return this.inference.forward(x);
    return scoped(x.device, () => add(x, this.mixer.forward(this.norm.forward(x))));
  }
}
