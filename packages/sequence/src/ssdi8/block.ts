// One block of Mamba-2, in floats or with 8-bit activations.
import {
  assign,
  badInput,
  checkFields,
  checkNumber,
  compute,
  type Device,
  dispose,
  elementCount,
  lazy,
  linear,
  slice,
  type Tensor,
} from '@lowbit/core';
import { silu } from '@lowbit/core/activations';
import { defaultRmsEps, rmsNorm, swiglu } from '@lowbit/core/layer-ops';
import { type Axis, floatsOn } from '../checks.ts';
import type { CalibrationReader } from './calibration.ts';
import { causalConv } from './causal-conv.ts';
import { type KernelScales, uploadKernelScales } from './integer-operands.ts';
import {
  type IntegerProjection,
  project,
  readProjection,
  rotated,
  type WeightBits,
} from './projection.ts';
import { type InputScales, readInputScales, roundedInputs } from './rounded-inputs.ts';
import { readScales } from './scales.ts';
import { type sizeNames, Ssd, type SsdInputs, type SsdOptions } from './ssd.ts';

/** With `inner = heads * headDim`, and `convDim = inner + 2 * groups * stateDim`. */
export interface BlockWeights extends Required<Pick<SsdOptions, 'a' | 'skip' | 'dtBias'>> {
  /** `[features]`: the gain of the norm before the block. */
  norm: Tensor;
  /** `[inner + convDim + heads, features]`, whose rows give the gate, x, B, C and dt. */
  inProjection: Tensor;
  /** `[convDim, kernelSize]`: a causal convolution of x, B and C, whose last tap is the current token. */
  convolution: Tensor;
  /** `[convDim]`. */
  convolutionBias: Tensor;
  /** `[inner]`: the gain of the norm after the gate, which treats each group's channels apart. */
  gateNorm: Tensor;
  /** `[features, inner]`. */
  outProjection: Tensor;
  /** The projections' biases, one for each row. Default none. */
  inBias?: Tensor;
  outBias?: Tensor;
}

const weightNames = [
  'a',
  'skip',
  'dtBias',
  'norm',
  'inProjection',
  'convolution',
  'convolutionBias',
  'gateNorm',
  'outProjection',
  'inBias',
  'outBias',
] as const;

/** The sizes of the scan in a Mamba-2 block. */
export type BlockSizes = Pick<SsdOptions, (typeof sizeNames)[number]>;

/** The sizes and settings of a Mamba-2 block. */
export interface BlockOptions extends BlockSizes, Pick<SsdOptions, 'dtLimit'> {
  /** Of both norms. Default 1e-5. */
  eps?: number;
}

/** All that a block remembers of earlier tokens. A forward pass updates it in place. */
export interface BlockState {
  /** `[batch, kernelSize - 1, convDim]`: the last inputs of the convolution. */
  readonly window: Tensor;
  /** `[batch, heads, headDim, stateDim]`. */
  readonly state: Tensor;
}

/** SSDi8's integer scan, or one of the paper's baselines: a float scan of 8-bit inputs, or of exact ones. */
export const scanKinds = ['i8', 'i8-inputs', 'f32'] as const;
export type ScanKind = (typeof scanKinds)[number];

export const projectionNames = ['inProjection', 'outProjection'] as const;
export type ProjectionName = (typeof projectionNames)[number];

/** After which step the mean is corrected. */
export const correctionPlaces = ['outProjection', 'inProjection', 'ssd'] as const;
export type CorrectionPlace = (typeof correctionPlaces)[number];

export interface QuantizedBlock extends Record<ProjectionName, IntegerProjection> {
  /** For the scan `i8`. */
  scales?: KernelScales;
  /** For the scan `i8-inputs`. */
  inputScales?: InputScales;
  correction?: { place: CorrectionPlace; bias: Tensor };
}

/** Forward hooks for calibration. They are called inside a scope. */
export interface Hooks {
  projectionInput?(name: ProjectionName, x: Tensor): void;
  ssdInputs?(inputs: SsdInputs): void;
  /** `[rows, channels]`. */
  output?(place: CorrectionPlace, y: Tensor): void;
}

/** Each of `groups` equal parts of each row over its own root mean square. Call it inside a scope. */
function rmsNormalized(x: Tensor, groups: number, eps: number): Tensor {
  const size = x.shape[x.shape.length - 1] / groups;
  // The norm's weights are folded into the projection that follows.
  const ones = x.device.tensor(new Float32Array(size).fill(1));
  return rmsNorm(x.reshape([x.length / size, size]), ones, eps).y.reshape(x.shape);
}

export class Block {
  readonly ssd: Ssd;
  /** Rotated, with the gain of the norm before each folded in. */
  readonly projections: Record<ProjectionName, Tensor>;
  readonly convolution: { weight: Tensor; bias: Tensor };
  readonly biases: Partial<Record<ProjectionName, Tensor>>;
  readonly #eps: number;

  /** Call it inside a scope, and keep {@link tensors}. */
  constructor(device: Device, weights: BlockWeights, options: BlockOptions) {
    checkFields('a block', weights, weightNames);
    const { a, skip, dtBias } = weights;
    const { eps = defaultRmsEps, ...scanning } = options;
    checkNumber('eps', eps, 1e-30, 1);
    this.#eps = eps;
    const get = (name: Exclude<keyof BlockWeights, keyof SsdOptions>, ...axes: Axis[]) =>
      floatsOn(device, name, weights[name] as Tensor, axes);
    const norm = get('norm', 'features');
    if (!dtBias) throw badInput('a block needs dtBias');
    this.ssd = new Ssd(device, { ...scanning, a, skip, dtBias });
    try {
      const { inProjection: projected, ssd: inner, convDim } = this.#widths(norm.length);
      this.convolution = {
        weight: compute(get('convolution', convDim, 'kernelSize')),
        bias: compute(get('convolutionBias', convDim)),
      };
      const biasOf = (name: 'inBias' | 'outBias', length: number) =>
        weights[name] === undefined ? undefined : compute(get(name, length));
      this.biases = {
        inProjection: biasOf('inBias', projected),
        outProjection: biasOf('outBias', norm.length),
      };
      const folded = (matrix: Tensor, gain: Tensor) => rotated(compute(lazy(matrix).mul(gain)));
      this.projections = {
        inProjection: folded(get('inProjection', projected, norm.length), norm),
        outProjection: folded(get('outProjection', norm.length, inner), get('gateNorm', inner)),
      };
    } catch (error) {
      this.ssd.dispose();
      throw error;
    }
  }

  get features(): number {
    return this.projections.outProjection.shape[0];
  }

  get tensors(): unknown {
    return [this.projections, this.convolution, this.biases];
  }

  channelsAt(place: CorrectionPlace): number {
    return this.#widths(this.features)[place];
  }

  /** The stored integer form, without its correction. Call it inside a scope. */
  read(
    reader: CalibrationReader,
    prefix: string,
    bits: WeightBits,
    scan: ScanKind,
  ): QuantizedBlock {
    const [inProjection, outProjection] = projectionNames.map((name) =>
      readProjection(reader, prefix + name, this.projections[name], bits),
    );
    const { device } = inProjection.inputScale;
    return {
      inProjection,
      outProjection,
      ...(scan === 'i8' && {
        scales: uploadKernelScales(device, readScales(reader, this.ssd.sizes, `${prefix}ssd.`)),
      }),
      ...(scan === 'i8-inputs' && {
        inputScales: readInputScales(reader, `${prefix}inputs.`, device),
      }),
    };
  }

  /** f32 `u [batch, tokens, features]` plus the block's output. It goes on from `carried`, if given. */
  forward(u: Tensor, quantized?: QuantizedBlock, hooks: Hooks = {}, carried?: BlockState): Tensor {
    const [batch, tokens, features] = u.shape;
    const { heads, headDim, groups, stateDim } = this.ssd.sizes;
    const { ssd: inner, convDim } = this.#widths(features);
    const finished = (place: CorrectionPlace, y: Tensor) => {
      const correction = quantized?.correction;
      if (correction?.place === place) assign(y, lazy(y).add(correction.bias));
      hooks.output?.(place, y);
      return y;
    };
    const applyProjection = (name: ProjectionName, rows: Tensor) => {
      const x = rotated(rmsNormalized(rows, name === 'outProjection' ? groups : 1, this.#eps));
      hooks.projectionInput?.(name, x);
      const y = quantized ? project(x, quantized[name]) : linear(x, this.projections[name]);
      const bias = this.biases[name];
      if (bias) assign(y, lazy(y).add(bias));
      return finished(name, y);
    };
    const cut = (x: Tensor, start: number, ...shape: number[]) =>
      slice(x, -1, start, start + elementCount(shape)).reshape([batch, tokens, ...shape]);

    return u.device.scope(() => {
      const projected = applyProjection('inProjection', u.reshape([batch * tokens, features]));
      const { weight, bias } = this.convolution;
      const convolved = compute(
        silu(causalConv(cut(projected, inner, convDim), weight, bias, carried?.window)),
      );
      const inputs = {
        x: cut(convolved, 0, heads, headDim),
        b: cut(convolved, inner, groups, stateDim),
        c: cut(convolved, inner + groups * stateDim, groups, stateDim),
        dt: cut(projected, inner + convDim, heads),
        state: carried?.state,
      };
      hooks.ssdInputs?.(inputs);
      const { scales, inputScales } = quantized ?? {};
      const { y, state } = this.ssd.scanWith(
        inputScales ? roundedInputs(inputs, inputScales) : inputs,
        scales,
      );
      if (carried) assign(carried.state, state);
      const scanned = finished('ssd', y.reshape([batch * tokens, inner]));
      const gated = swiglu(slice(projected, 1, 0, inner), scanned);
      return compute(lazy(applyProjection('outProjection', gated).reshape(u.shape)).add(u));
    });
  }

  /** Frees the f32 projections. Only the quantized forward pass runs afterwards. */
  dropFloatProjections(): void {
    dispose(this.projections);
  }

  dispose(): void {
    this.ssd.dispose();
    dispose(this.tensors);
  }

  #widths(features: number) {
    const { heads, headDim, groups, stateDim } = this.ssd.sizes;
    const inner = heads * headDim;
    const convDim = inner + 2 * groups * stateDim;
    return { inProjection: inner + convDim + heads, convDim, ssd: inner, outProjection: features };
  }
}
