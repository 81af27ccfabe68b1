import {
  assign,
  badInput,
  type BiasOffer,
  compute,
  elementCount,
  fold,
  layerProduct,
  lazy,
  mm,
  quantize,
  type Quantizing,
  type QuantizingProduct,
  quantizingProducts,
  reduce,
  Tensor,
  unfold,
  type Window,
} from '@lowbit/core';
import { type Codes, decoded, filled, repeated } from './codes.ts';
import type { Gradients, LayerShape, Needs } from './recipe.ts';

/** A float matrix, or integer codes. Codes on the left need codes on the right. */
export type Factor = Tensor | Codes;

/** A convolution's kernel size, stride and padding, and the spatial axes of its input and output. */
export interface Convolution extends Window {
  readonly size: readonly number[];
  readonly positions: readonly number[];
}

const dataOf = (factor: Factor) => (factor instanceof Tensor ? factor : factor.codes);

function withData<T extends Factor>(factor: T, data: Tensor): T {
  return (factor instanceof Tensor ? data : { ...factor, codes: data }) as T;
}

function withScales(matrix: Codes, expand: (values: Tensor) => Tensor): Codes {
  const { scales, offsets } = matrix;
  return { ...matrix, scales: expand(scales), offsets: offsets && expand(offsets) };
}

/** Products take no 6-bit storage. */
function widened<T extends Factor>(factor: T): T {
  const data = dataOf(factor);
  return data.dtype === 'i6' ? withData(factor, compute(data, 'i8')) : factor;
}

const codesOf = ({ x, kind, bits, per, random }: Quantizing) =>
  quantize(x, { kind, bits, per, rounding: random ? 'stochastic' : 'nearest' }, random);

/** The products that give the needed gradients, in one kernel with their quantizers. @internal */
export function neededProducts(
  needs: Needs,
  products: Record<keyof Needs, () => QuantizingProduct>,
): Partial<Gradients> {
  const names = (['dx', 'dw'] as const).filter((name) => needs[name]);
  if (names.length === 0) return {};
  const { results } = quantizingProducts(names.map((name) => products[name]()));
  return Object.fromEntries(names.map((name, index) => [name, results[index]]));
}

/**
 * The three products of a linear or convolution layer. A convolution unfolds the codes, so images
 * are quantized once and stay packed. Scales may lie on any axis that a product does not sum.
 */
export class Products {
  /** The rows of `y` that each sample has. */
  readonly positions: number;
  /** For the product that gives `y`. Only a recipe that is `addingBias` gets one. @internal */
  bias?: BiasOffer;

  constructor(
    readonly shape: LayerShape,
    /** The rows of a linear layer, or the images of a convolution. */
    readonly samples: number,
    readonly convolution?: Convolution,
    /** The length of each sequence, if a linear layer's input is `[batch…, tokens, channels]`. */
    readonly tokens?: number,
  ) {
    this.positions = elementCount(convolution?.positions ?? []);
  }

  /** `y [rows, outputs]`. */
  output(x: Factor, w: Factor): Tensor {
    const y = layerProduct(this.patches(x), widened(w), this.bias);
    const stray = this.#strayPadding(x);
    if (stray) {
      const { outputs, taps, channels } = this.shape;
      const weights = compute(decoded(w as Codes));
      const tapSums = reduce('sum', weights.reshape([outputs, taps, channels]), [2]);
      const images = y.reshape([this.samples, this.positions, outputs]);
      assign(
        images,
        lazy(images).sub(mm(stray, tapSums.reshape([outputs, taps]), { transposeB: true })),
      );
    }
    return y;
  }

  /** `dx [pixels, channels]`. `dy` may be any number of samples, and may have one row for each. */
  inputGradient(dy: Factor, w: Factor): Tensor {
    const { outputs } = this.shape;
    const rows = dataOf(dy).length / outputs;
    let matrix = withData(dy, dataOf(dy).reshape([rows, outputs]));
    if (!(matrix instanceof Tensor) && matrix.scheme.per === 'row' && matrix.scales.length < rows)
      matrix = withScales(matrix, (values) => repeated(values, this.positions));
    const weights = this.#overTaps(widened(w));
    return dataOf(w).device.scope(() => this.images(mm(matrix, weights)));
  }

  /** `dw [outputs, taps * channels]`. `dy` may be any number of its columns. */
  weightGradient(dy: Factor, x: Factor): Tensor {
    const dw = mm(dy, this.patches(x), { transposeA: true });
    const stray = this.#strayPadding(x);
    if (stray) {
      const { taps, channels } = this.shape;
      const [outputs] = dw.shape;
      const { codes, ...rest } = dy as Codes;
      const images = codes.reshape([this.samples, this.positions, outputs]);
      const sums = reduce('sum', decoded({ ...rest, codes: images }), [0]);
      const excess = mm(sums.reshape([this.positions, outputs]), stray, { transposeA: true });
      const byTap = dw.reshape([outputs, taps, channels]);
      assign(byTap, lazy(byTap).sub(excess.reshape([outputs, taps, 1])));
    }
    return dw;
  }

  /** `output` of two sides that it quantizes, and their codes. @internal */
  quantizedOutput(x: Quantizing, w: Quantizing): { y: Tensor; saved: Record<'x' | 'w', Codes> } {
    if (this.convolution) {
      const saved = { x: codesOf(x), w: codesOf(w) };
      return { y: this.output(saved.x, saved.w), saved };
    }
    const { results, kept } = quantizingProducts(
      [{ a: x, b: w, transposeB: true }],
      [x, w],
      this.bias,
    );
    return { y: results[0], saved: { x: kept[0], w: kept[1] } };
  }

  /** Both gradients, each with its own quantizer of `dy`. A row of that for `dx` is a sample. @internal */
  quantizedGradients(
    dy: Record<keyof Needs, Quantizing>,
    { x, w }: Record<'x' | 'w', Codes>,
    needs: Needs,
  ): Partial<Gradients> {
    if (!this.convolution) {
      return neededProducts(needs, {
        dx: () => ({ a: dy.dx, b: w }),
        dw: () => ({ a: dy.dw, b: x, transposeA: true }),
      });
    }
    const samples = dy.dx.x.reshape([this.samples, dy.dx.x.length / this.samples]);
    return {
      dx: needs.dx ? this.inputGradient(codesOf({ ...dy.dx, x: samples }), w) : undefined,
      dw: needs.dw ? this.weightGradient(codesOf(dy.dw), x) : undefined,
    };
  }

  /** `x` as `[rows, taps * channels]`: what the products really multiply. */
  patches<T extends Factor>(stored: T): T {
    const x = widened(stored);
    if (!this.convolution) return x;
    const { taps, channels } = this.shape;
    const images = dataOf(x).reshape([this.samples, ...this.convolution.size, channels]);
    const padding = x instanceof Tensor ? undefined : x.padding;
    const matrixShape = [this.samples * this.positions, taps * channels];
    const data = unfold(images, this.convolution, padding).reshape(matrixShape);
    return this.#overTaps(withData(x, data));
  }

  /** The transpose of `patches`, for f32. */
  images(patches: Tensor): Tensor {
    if (!this.convolution) return patches;
    const { taps, channels } = this.shape;
    const samples = patches.length / (this.positions * taps * channels);
    const images = fold(patches, [samples, ...this.convolution.size, channels], this.convolution);
    return images.reshape([images.length / channels, channels]);
  }

  /** Gives every tap of a channel that channel's scale. */
  #overTaps<T extends Factor>(factor: T): T {
    const { taps, channels } = this.shape;
    if (factor instanceof Tensor || factor.scheme.per !== 'column') return factor;
    if (factor.scales.length === taps * channels) return factor;
    return withScales(factor, (values) =>
      filled(values.device, [taps, channels], values.reshape([channels])),
    ) as T;
  }

  /** What each `[position, tap]` of the patches holds in place of a zero: code 0 means the offset. */
  #strayPadding(x: Factor): Tensor | undefined {
    if (x instanceof Tensor || !x.offsets || x.padding) return undefined;
    if (!this.convolution?.padding.some((side) => side > 0)) return undefined;
    if (x.scheme.per !== 'tensor') throw badInput('images with many offsets need a padding code');
    const blank = x.codes.device.zeros([1, ...this.convolution.size, 1]);
    return unfold(blank, this.convolution, x.offsets).reshape([this.positions, this.shape.taps]);
  }
}
