import {
  assign,
  compute,
  elementCount,
  fold,
  lazy,
  matmul,
  reduce,
  Tensor,
  unfold,
  type Window,
} from '@lowbit/core';
import { type Codes, decoded, splitRows } from './codes.ts';
import type { LayerShape } from './recipe.ts';

/** An f32 matrix, or integer codes. The two sides of a product are of one kind. */
export type Factor = Tensor | Codes;

/** A convolution's window, and the spatial axes of its input and output. */
export interface Convolution extends Window {
  readonly size: readonly number[];
  readonly positions: readonly number[];
}

const dataOf = (factor: Factor) => (factor instanceof Tensor ? factor : factor.codes);

/**
 * The three products of a linear or convolution layer. A convolution unfolds the codes, so images
 * are quantized once and stay packed. Scales may lie on any axis that a product does not sum.
 */
export class Products {
  /** The rows of `y` that each sample has. */
  readonly positions: number;

  constructor(
    readonly shape: LayerShape,
    /** The rows of a linear layer, or the images of a convolution. */
    readonly samples: number,
    readonly convolution?: Convolution,
  ) {
    this.positions = elementCount(convolution?.positions ?? []);
  }

  /** `y [rows, outputs]`. */
  output(x: Factor, w: Factor): Tensor {
    const y = matmul(this.patches(x), w);
    const stray = this.#strayPadding(x);
    if (stray) {
      const { outputs, taps, channels } = this.shape;
      const weights = compute(decoded(w as Codes));
      const tapSums = reduce('sum', weights.reshape([outputs, taps, channels]), [2]);
      const images = y.reshape([this.samples, this.positions, outputs]);
      assign(images, lazy(images).sub(matmul(stray, tapSums.reshape([outputs, taps]))));
    }
    return y;
  }

  /** `dx [pixels, channels]`. `dy` may be any number of samples, and may have one row for each. */
  inputGradient(dy: Factor, w: Factor): Tensor {
    const { outputs, channels } = this.shape;
    const rows = dataOf(dy).length / outputs;
    const matrix = dy instanceof Tensor ? dy.reshape([rows, outputs]) : splitRows(dy, rows);
    const patches = matmul(matrix, w, { transposeB: true });
    if (!this.convolution) return patches;
    const imageShape = [rows / this.positions, ...this.convolution.size, channels];
    const images = fold(patches, imageShape, this.convolution);
    patches.dispose();
    return images.reshape([images.length / channels, channels]);
  }

  /** `dw [outputs, taps * channels]`. `dy` may be any number of its columns. */
  weightGradient(dy: Factor, x: Factor): Tensor {
    const dw = matmul(dy, this.patches(x), { transposeA: true, transposeB: true });
    const stray = this.#strayPadding(x);
    if (stray) {
      const { taps, channels } = this.shape;
      const [outputs] = dw.shape;
      const { codes, ...rest } = dy as Codes;
      const images = codes.reshape([this.samples, this.positions, outputs]);
      const sums = reduce('sum', decoded({ ...rest, codes: images }), [0]);
      const excess = matmul(sums.reshape([this.positions, outputs]), stray, {
        transposeA: true,
        transposeB: true,
      });
      const byTap = dw.reshape([outputs, taps, channels]);
      assign(byTap, lazy(byTap).sub(excess.reshape([outputs, taps, 1])));
    }
    return dw;
  }

  /** `x` as `[rows, taps * channels]`: what the products really multiply. */
  patches<T extends Factor>(x: T): T {
    if (!this.convolution) return x;
    const { taps, channels } = this.shape;
    const images = dataOf(x).reshape([this.samples, ...this.convolution.size, channels]);
    const padding = x instanceof Tensor ? undefined : x.padding;
    const matrixShape = [this.samples * this.positions, taps * channels];
    const data = unfold(images, this.convolution, padding).reshape(matrixShape);
    return (x instanceof Tensor ? data : { ...x, codes: data }) as T;
  }

  /** What each `[position, tap]` of the patches holds in place of a zero: code 0 means the offset. */
  #strayPadding(x: Factor): Tensor | undefined {
    if (x instanceof Tensor || !x.offsets || x.padding) return undefined;
    if (!this.convolution?.padding.some((side) => side > 0)) return undefined;
    const blank = x.codes.device.zeros([1, ...this.convolution.size, 1]);
    return unfold(blank, this.convolution, x.offsets).reshape([this.positions, this.shape.taps]);
  }
}
