// A block's linear layers. Inputs are rotated, which spreads outliers, and have one static scale.
import {
  assign,
  compute,
  dispose,
  encodeValues,
  hadamard,
  lazy,
  mm,
  quantize,
  type QuantizedTensor,
  reduce,
  type Tensor,
} from '@lowbit/core';
import { gptq } from '@lowbit/core/gptq';
import { readMeasured } from '../checks.ts';
import { blockRanges, multiplyBlocks, splitFeatures } from '../feature-blocks.ts';
import { type Calibration, type CalibrationReader, hostFloats } from './calibration.ts';
import { scaleFor } from './scales.ts';
import { saturateToInt8 } from './stages.ts';

const gptqGroup = 128;

export type WeightBits = 4 | 8;

/** The Hadamard transform of rows, in blocks of the largest power of two that divides them. */
export function rotated(x: Tensor): Tensor {
  const features = x.shape[x.shape.length - 1];
  return hadamard(x, { block: features & -features });
}

export interface IntegerProjection {
  inputScale: Tensor;
  /** One for each block of features. */
  weights: QuantizedTensor[];
  block?: number;
}

/** f32 `x [rows, features]` through the layer. Call it inside a scope. */
export function project(x: Tensor, { inputScale, weights, block }: IntegerProjection): Tensor {
  // Codes cannot hold NaN or infinity, so such a value makes its row's scale NaN.
  const scales = compute(lazy(reduce('sum', lazy(x).mul(0), [1])).add(inputScale));
  const scheme = { kind: 'symmetric', bits: 8, per: 'row' } as const;
  const blocks = splitFeatures(saturateToInt8(lazy(x).div(inputScale)), block);
  return multiplyBlocks(
    blocks.map((codes) => ({ scheme, codes, scales })),
    weights,
  );
}

/** Gathers what a layer's inputs show, and quantizes it. */
export class ProjectionCalibrator {
  readonly #largest: Tensor;
  readonly #moments?: Tensor;

  constructor(
    private readonly weights: Tensor,
    bits: WeightBits,
  ) {
    const [, features] = weights.shape;
    this.#largest = weights.device.zeros([1, 1]);
    this.#moments = bits === 4 ? weights.device.zeros([features, features]) : undefined;
  }

  /** Call it inside a scope. */
  observe(x: Tensor): void {
    assign(this.#largest, lazy(reduce('max', lazy(x).abs())).max(this.#largest));
    if (!this.#moments) return;
    const moments = mm(x, x, { transposeA: true });
    assign(this.#moments, lazy(this.#moments).add(moments));
  }

  async tensors(name: string): Promise<Calibration['tensors']> {
    const [out] = this.weights.shape;
    const inputScale = (await readMeasured(this.#largest)).map(scaleFor);
    const { bytes, scales } = await this.#quantized();
    return {
      [`${name}.inputScale`]: hostFloats(inputScale),
      [`${name}.codes`]: { dtype: 'u8', shape: [bytes.length], bytes },
      [`${name}.scales`]: hostFloats(scales, [scales.length / out, out]),
    };
  }

  dispose(): void {
    dispose(this.#largest, this.#moments);
  }

  async #quantized(): Promise<{ bytes: Uint8Array; scales: Float32Array }> {
    if (this.#moments) {
      const weights = await readMeasured(compute(this.weights));
      const { codes, scales } = gptq(
        weights,
        await readMeasured(this.#moments),
        this.weights.shape[1],
        gptqGroup,
      );
      return { bytes: encodeValues('i4', codes), scales };
    }
    const { codes, scales } = quantize(this.weights, { kind: 'symmetric', bits: 8, per: 'row' });
    const bytes = await codes.readBytes().finally(() => codes.dispose());
    return { bytes, scales: await readMeasured(scales) };
  }
}

/** The stored layer for float `weights`. Call it inside a scope. */
export function readProjection(
  reader: CalibrationReader,
  name: string,
  { device, shape, length }: Tensor,
  bits: WeightBits,
): IntegerProjection {
  const [out, features] = shape;
  const block = bits === 4 ? gptqGroup : undefined;
  const scales = reader.floats(`${name}.scales`, [blockRanges(features, block).length, out]);
  const { bytes } = reader.tensor(`${name}.codes`, 'u8', [Math.ceil((length * bits) / 8)]);
  const whole = device.upload({ dtype: `i${bits}`, shape, bytes });
  return {
    inputScale: device.upload(reader.tensor(`${name}.inputScale`, 'f32', [1])),
    weights: splitFeatures(whole, block).map((codes, index) => ({
      scheme: { kind: 'symmetric', bits, per: 'row' },
      codes,
      scales: device.tensor(scales.subarray(index * out, (index + 1) * out)),
    })),
    block,
  };
}
