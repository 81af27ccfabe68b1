// The layers whose matrix products a recipe can take over.
import { checkInteger, elementCount, lazy, type Tensor } from '@lowbit/core';
import {
  needed,
  QuantizedConv,
  type QuantizedLayer,
  type QuantizedLayerOptions,
  QuantizedLinear,
  type Recipe,
} from '@lowbit/fqt';
import { checkFlags, checkOneInput, checkSizes } from '@lowbit/fqt/options';
import { add, reshape } from '../functions.ts';
import { checkLayer, type Initializer } from '../module.ts';
import { isRecorded, operation, scoped } from '../tape.ts';
import { type Input, type Parameter, type Variable, variableOf } from '../variable.ts';
import type { Lora } from './lora.ts';
import { productPass } from './product-pass.ts';
import { Quantizable } from './quantizable.ts';

export interface LinearOptions {
  /** Default true. */
  bias?: boolean;
  /** Of the initial weights. Default: one over the root of the inputs to each output. */
  deviation?: number;
}

const linearKeys = ['bias', 'deviation'] as const;

/** f32 products that decode packed weights again for the backward pass, and keep no copy. */
function floatRecipe(weight: Parameter): Recipe<Tensor> {
  return {
    name: 'f32',
    forward: (x, w, { products }) => ({ y: products.output(x, w), saved: x }),
    backward(dy, x, { products }, needs) {
      const { outputs, taps, channels } = products.shape;
      return needed(needs, {
        dx: () => products.inputGradient(dy, weight.value.reshape([outputs, taps * channels])),
        dw: () => products.weightGradient(dy, x),
      });
    },
  };
}

export abstract class ProductLayer extends Quantizable<QuantizedLayer> {
  readonly weight: Parameter;
  readonly bias?: Parameter;
  /** Of the last forward pass. */
  multiplyAdds = 0;
  readonly #seed: number;

  constructor(init: Initializer, shape: readonly number[], options: LinearOptions) {
    super();
    const { bias = true, deviation = elementCount(shape.slice(1)) ** -0.5 } = options;
    checkFlags({ bias });
    this.#seed = init.seed;
    this.weight = init.normal(shape, deviation);
    if (bias) this.bias = init.constant([shape[0]], 0);
  }

  protected abstract productsBy(recipe: Recipe, options?: QuantizedLayerOptions): QuantizedLayer;

  /** Hands the products to a recipe, or back to f32. Layers of one model need different streams. */
  useRecipe(recipe: Recipe | undefined, stream = 0): void {
    const next = recipe && this.productsBy(recipe, { seed: this.#seed, stream });
    this.weight.device.scope(() => next?.build(this.weight.value));
    this.replaceQuantized(next);
  }

  forward(input: Input, ...surplus: unknown[]): Variable {
    checkOneInput('forward', [input, ...surplus]);
    const { weight, bias } = this;
    return operation(bias ? [input, weight, bias] : [input, weight], (x, ...parameters) => {
      const layer = this.quantized ?? this.productsBy(floatRecipe(weight));
      const w = weight.value;
      const pass = productPass(layer, [x.value, w], isRecorded(x, ...parameters));
      this.multiplyAdds = (pass.value.length * w.length) / w.shape[0];
      return {
        value: bias ? lazy(pass.value).add(bias.lazy) : pass.value,
        saved: pass.saved,
        backward: (dy, needs, again) => [...pass.backward(dy, needs, again), dy],
      };
    });
  }
}

/** `[..., inputs]` to `[..., outputs]`. The weights are `[outputs, inputs]`. */
export class Linear extends ProductLayer {
  /** Its output is added to the layer's. `addLora` sets it. */
  lora?: Lora;

  constructor(init: Initializer, inputs: number, outputs: number, options: LinearOptions = {}) {
    checkLayer('Linear', [arguments.length, 4], init, options, linearKeys);
    checkSizes({ inputs, outputs });
    super(init, [outputs, inputs], options);
  }

  override forward(input: Input, ...surplus: unknown[]): Variable {
    const { lora } = this;
    if (!lora) return super.forward(input, ...surplus);
    checkOneInput('forward', [input, ...surplus]);
    return scoped(this.weight.device, () => {
      // Computed here, an input that is still lazy is shared by both products.
      const x = reshape(input, variableOf(input).shape);
      return add(super.forward(x), lora.forward(x));
    });
  }

  protected productsBy(recipe: Recipe, options?: QuantizedLayerOptions): QuantizedLayer {
    return new QuantizedLinear(recipe, options);
  }
}

export interface Conv2dOptions extends LinearOptions {
  /** The side of the square window. Default 3. */
  window?: number;
  /** Default 1. */
  stride?: number;
  /** Zeros on each side. Default 0. */
  padding?: number;
}

/** Over images `[batch, height, width, inputs]`. The weights are `[outputs, window, window, inputs]`. */
export class Conv2d extends ProductLayer {
  readonly #sliding: { stride: number; padding: number };

  constructor(init: Initializer, inputs: number, outputs: number, options: Conv2dOptions = {}) {
    checkLayer('Conv2d', [arguments.length, 4], init, options, [
      'window',
      'stride',
      'padding',
      ...linearKeys,
    ]);
    const { window = 3, stride = 1, padding = 0 } = options;
    checkSizes({ inputs, outputs, window });
    checkInteger('stride', stride, 1, 2 ** 20);
    checkInteger('padding', padding, 0, 2 ** 20);
    super(init, [outputs, window, window, inputs], options);
    this.#sliding = { stride, padding };
  }

  protected productsBy(recipe: Recipe, options?: QuantizedLayerOptions): QuantizedLayer {
    return new QuantizedConv(recipe, { ...options, ...this.#sliding });
  }
}
