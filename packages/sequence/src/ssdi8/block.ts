// One block of Mamba-2, in floats or with 8-bit activations.
import {
  assign,
  badInput,
  checkFields,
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
import { rmsNorm, swiglu } from '@lowbit/core/layer-ops';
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
] as const;

export type BlockSizes = Pick<SsdOptions, (typeof sizeNames)[number]>;

export const projectionNames = ['inProjection', 'outProjection'] as const;
export type ProjectionName = (typeof projectionNames)[number];

/** After which step the mean is corrected. */
export const correctionPlaces = ['outProjection', 'inProjection', 'ssd'] as const;
export type CorrectionPlace = (typeof correctionPlaces)[number];

export interface QuantizedBlock extends Record<ProjectionName, IntegerProjection> {
  scales: KernelScales;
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
function rmsNormalized(x: Tensor, groups: number): Tensor {
  const size = x.shape[x.shape.length - 1] / groups;
  // The norm's weights are folded into the projection that follows.
  const ones = x.device.tensor(new Float32Array(size).fill(1));
  return rmsNorm(x.reshape([x.length / size, size]), ones).y.reshape(x.shape);
}

export class Block {
  readonly ssd: Ssd;
  /** Rotated, with the gain of the norm before each folded in. */
  readonly projections: Record<ProjectionName, Tensor>;
  readonly convolution: { weight: Tensor; bias: Tensor };

  /** Call it inside a scope, and keep {@link tensors}. */
  constructor(device: Device, weights: BlockWeights, sizes: BlockSizes) {
    checkFields('a block', weights, weightNames);
    const { a, skip, dtBias } = weights;
    const get = (name: Exclude<keyof BlockWeights, keyof SsdOptions>, ...axes: Axis[]) =>
      floatsOn(device, name, weights[name], axes);
    const norm = get('norm', 'features');
    if (!dtBias) throw badInput('a block needs dtBias');
    this.ssd = new Ssd(device, { ...sizes, a, skip, dtBias });
    try {
      const { inProjection: projected, ssd: inner, convDim } = this.#widths(norm.length);
      this.convolution = {
        weight: compute(get('convolution', convDim, 'kernelSize')),
        bias: compute(get('convolutionBias', convDim)),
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
    return [this.projections, this.convolution];
  }

  channelsAt(place: CorrectionPlace): number {
    return this.#widths(this.features)[place];
  }

  /** The stored integer form, without its correction. Call it inside a scope. */
  read(reader: CalibrationReader, prefix: string, bits: WeightBits): QuantizedBlock {
    const [inProjection, outProjection] = projectionNames.map((name) =>
      readProjection(reader, prefix + name, this.projections[name], bits),
    );
    const scales = readScales(reader, this.ssd.sizes, `${prefix}ssd.`);
    return {
      inProjection,
      outProjection,
      scales: uploadKernelScales(inProjection.inputScale.device, scales),
    };
  }

  /** f32 `u [batch, tokens, features]` plus the block's output. */
  forward(u: Tensor, quantized?: QuantizedBlock, hooks: Hooks = {}): Tensor {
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
      const x = rotated(rmsNormalized(rows, name === 'outProjection' ? groups : 1));
      hooks.projectionInput?.(name, x);
      return finished(
        name,
        quantized ? project(x, quantized[name]) : linear(x, this.projections[name]),
      );
    };
    const cut = (x: Tensor, start: number, ...shape: number[]) =>
      slice(x, -1, start, start + elementCount(shape)).reshape([batch, tokens, ...shape]);

    return u.device.scope(() => {
      const projected = applyProjection('inProjection', u.reshape([batch * tokens, features]));
      const { weight, bias } = this.convolution;
      const convolved = compute(silu(causalConv(cut(projected, inner, convDim), weight, bias)));
      const inputs = {
        x: cut(convolved, 0, heads, headDim),
        b: cut(convolved, inner, groups, stateDim),
        c: cut(convolved, inner + groups * stateDim, groups, stateDim),
        dt: cut(projected, inner + convDim, heads),
      };
      hooks.ssdInputs?.(inputs);
      const { y } = this.ssd.scanWith(inputs, quantized?.scales);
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
