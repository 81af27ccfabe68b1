import {
  badInput,
  checkInteger,
  checkOptions,
  describeTensor,
  elementCount,
  type StoredWeights,
  type Tensor,
  convOutputSize,
} from '@lowbit/core';
import {
  layerKeys,
  QuantizedLayer,
  type QuantizedLayerOptions,
  type WeightsOutline,
} from './layer.ts';
import { checkArity, checkFlags } from './options.ts';
import { Products } from './products.ts';
import type { Head, LayerShape, Recipe } from './recipe.ts';

/** Options of a `QuantizedConv`. */
export interface QuantizedConvOptions extends QuantizedLayerOptions {
  /** One number, or one for each spatial axis. Default 1. */
  stride?: number | readonly number[];
  /** Zeros on both sides. Default 0. */
  padding?: number | readonly number[];
}

export interface QuantizedBatchProductOptions extends QuantizedLayerOptions {
  /**
   * Keeps state for each head, the last batch axis, so that the number of sequences may change.
   * By default each pair of matrices has its own.
   */
  perHead?: boolean;
}

function checkAxes(w: WeightsOutline, least: number, most: number, wanted: string): void {
  if (w.shape.length < least || w.shape.length > most) {
    throw badInput(`w must be [${wanted}], not ${describeTensor(w)}`);
  }
}

/** `y [..., n] = x [..., k] * transpose(w [n, k])`. */
export class QuantizedLinear extends QuantizedLayer {
  readonly convolution = false;

  constructor(recipe: Recipe, options?: QuantizedLayerOptions) {
    checkArity('QuantizedLinear', arguments.length, 2);
    checkOptions('QuantizedLinear', options, layerKeys);
    super(recipe, options);
  }

  protected shapeOf(w: WeightsOutline): LayerShape {
    checkAxes(w, 2, 2, 'n, k');
    return { outputs: w.shape[0], taps: 1, channels: w.shape[1], batch: 1 };
  }

  protected plan(x: Tensor, _: Tensor, shape: LayerShape): [Products, number[]] {
    const tokens = x.shape.length > 2 ? x.shape.at(-2) : undefined;
    return [
      new Products(shape, x.length / shape.channels, undefined, tokens),
      x.shape.slice(0, -1),
    ];
  }
}

/** More than any vocabulary has. */
const maxHeadParts = 2 ** 16;

/** A linear layer and its cross-entropy in one, under a recipe that has a `head`. */
export class QuantizedHead extends QuantizedLinear {
  crossEntropy(x: Tensor, w: StoredWeights, labels: Tensor, training: boolean): ReturnType<Head> {
    const { step, recipe } = this;
    if (training) this.step++;
    const random = (use: number, part: number) => this.randomAt(step * maxHeadParts + part, use);
    return (recipe.head as Head)(x, w, labels, random);
  }
}

/**
 * `y [batch, positions…, outputs]` from `x [batch, size…, channels]` and
 * `w [outputs, kernel size…, channels]`, over one to three spatial axes.
 */
export class QuantizedConv extends QuantizedLayer {
  readonly convolution = true;
  readonly #sliding: Record<'stride' | 'padding', number | number[]>;

  constructor(recipe: Recipe, options: QuantizedConvOptions = {}) {
    checkArity('QuantizedConv', arguments.length, 2);
    checkOptions('QuantizedConv', options, ['stride', 'padding', ...layerKeys]);
    super(recipe, options);
    const { stride = 1, padding = 0 } = options;
    for (const value of [stride].flat()) checkInteger('stride', value, 1, 2 ** 20);
    for (const value of [padding].flat()) checkInteger('padding', value, 0, 2 ** 20);
    const copyOf = (given: number | readonly number[]) =>
      typeof given === 'number' ? given : [...given];
    this.#sliding = { stride: copyOf(stride), padding: copyOf(padding) };
  }

  protected shapeOf(w: WeightsOutline): LayerShape {
    checkAxes(w, 3, 5, 'outputs, 1 to 3 window axes, channels');
    const taps = elementCount(w.shape.slice(1, -1));
    return { outputs: w.shape[0], taps, channels: w.shape[w.shape.length - 1], batch: 1 };
  }

  protected plan(x: Tensor, w: Tensor, shape: LayerShape): [Products, number[]] {
    if (x.shape.length !== w.shape.length) {
      throw badInput(`x ${describeTensor(x)} and w ${describeTensor(w)} need as many axes`);
    }
    const [size, kernelSize] = [x.shape.slice(1, -1), w.shape.slice(1, -1)];
    const perAxis = (name: 'stride' | 'padding') => {
      const given = this.#sliding[name];
      const list = typeof given === 'number' ? size.map(() => given) : given;
      if (list.length !== size.length) throw badInput(`${name} needs ${size.length} numbers`);
      return list;
    };
    const sliding = {
      size,
      window: kernelSize,
      stride: perAxis('stride'),
      padding: perAxis('padding'),
    };
    const positions = convOutputSize(sliding);
    if (positions.some((count) => count < 1)) {
      throw badInput(`the window [${kernelSize.join(', ')}] is larger than the padded image`);
    }
    return [new Products(shape, x.shape[0], { ...sliding, positions }), [x.shape[0], ...positions]];
  }
}

/** `y [batch…, m, n] = x [batch…, m, k] * transpose(w [batch…, n, k])`: the products of attention. */
export class QuantizedBatchProduct extends QuantizedLayer {
  readonly convolution = false;
  readonly #perHead: boolean;

  constructor(recipe: Recipe, options: QuantizedBatchProductOptions = {}) {
    checkArity('QuantizedBatchProduct', arguments.length, 2);
    checkOptions('QuantizedBatchProduct', options, ['perHead', ...layerKeys]);
    super(recipe, options);
    const { perHead = false } = options;
    checkFlags({ perHead });
    this.#perHead = perHead;
  }

  protected shapeOf(w: WeightsOutline): LayerShape {
    if (!this.recipe.batched) throw badInput(`${this.recipe.name} has no batched form`);
    checkAxes(w, 3, Infinity, 'batch…, n, k');
    const [outputs, channels] = w.shape.slice(-2);
    const batch = elementCount(w.shape.slice(0, -2));
    return { outputs, taps: 1, channels, batch, period: this.#perHead ? w.shape.at(-3) : batch };
  }

  /** The number of tokens may change from step to step. */
  protected override stateKey({ period }: LayerShape): string {
    return String(period);
  }

  protected plan(x: Tensor, w: Tensor, shape: LayerShape): [Products, number[]] {
    if (x.shape.slice(0, -2).join() !== w.shape.slice(0, -2).join()) {
      throw badInput(`x ${describeTensor(x)} and w ${describeTensor(w)} need the same batch axes`);
    }
    return [new Products(shape, x.length / shape.channels), x.shape.slice(0, -1)];
  }
}
