// The layers whose matrix products a recipe can take over.
import { badInput, checkInteger, elementCount, lazy } from '@lowbit/core';
import {
  noBackward,
  QuantizedConv,
  type QuantizedLayer,
  type QuantizedLayerOptions,
  QuantizedLinear,
  type Recipe,
  weightOnly,
} from '@lowbit/fqt';
import { checkFlags, checkOneInput, checkSizes } from '@lowbit/fqt/options';
import { add, reshape } from '../functions.ts';
import type { InferenceForm } from '../inference.ts';
import { checkLayer, type Initializer } from '../module.ts';
import { isRecorded, operation, scoped } from '../tape.ts';
import { type Input, type Parameter, type Variable, variableOf } from '../variable.ts';
import type { Lora } from './lora.ts';
import { productPass } from './product-pass.ts';
import { Quantizable } from './quantizable.ts';

export interface LinearOptions {
  /** Default true. */
  bias?: boolean;
  /** The std of the initial weights. Default: one over the root of the inputs to each output. */
  deviation?: number;
}

const linearKeys = ['bias', 'deviation'] as const;

/** Projections of one input, such as queries, keys and values, quantize it once. */
const sharings = new WeakMap<Variable, Map<string, unknown>>();

function sharingOf(input: Variable): Map<string, unknown> {
  if (!sharings.has(input)) sharings.set(input, new Map());
  return sharings.get(input) as Map<string, unknown>;
}

export abstract class ProductLayer extends Quantizable<QuantizedLayer> {
  readonly weight: Parameter;
  readonly bias?: Parameter;
  /** Of the last forward pass. */
  multiplyAdds = 0;
  readonly #seed: number;

  constructor(init: Initializer, shape: readonly number[], options: LinearOptions) {
    super();
    const { bias = true, deviation: std = elementCount(shape.slice(1)) ** -0.5 } = options;
    checkFlags({ bias });
    this.#seed = init.seed;
    this.weight = init.normal(shape, std);
    if (bias) this.bias = init.constant([shape[0]], 0);
  }

  protected abstract productsBy(recipe: Recipe, options?: QuantizedLayerOptions): QuantizedLayer;

  /** Hands the products to a recipe, or back to f32. Layers of one model need different streams. */
  useRecipe(recipe: Recipe | undefined, stream = 0): void {
    const next = recipe && this.productsBy(recipe, { seed: this.#seed, stream });
    const { device, shape } = this.weight;
    next?.buildFor({ device, shape, dtype: 'f32' });
    this.replaceQuantized(next);
  }

  forward(input: Input, ...surplus: unknown[]): Variable {
    checkOneInput('forward', [input, ...surplus]);
    const { weight, bias } = this;
    return operation(bias ? [input, weight, bias] : [input, weight], (x, ...parameters) => {
      if (weight.takesVotes && this.quantized)
        throw badInput(
          'the ternarizer no-backward has its own products, so it takes no method but f32',
        );
      const layer = this.quantized ?? this.productsBy(weight.takesVotes ? noBackward : weightOnly);
      layer.frozen = !weight.needsGradient;
      if (this.quantized && !layer.convolution) layer.sharing = sharingOf(x);
      const offer = bias && { values: () => bias.stored.values(), taken: false };
      layer.bias = offer;
      const { value } = x;
      const pass = productPass(layer, [value, weight.stored], isRecorded(x, ...parameters));
      layer.sharing = layer.bias = undefined;
      this.multiplyAdds = pass.value.length * elementCount(weight.shape.slice(1));
      return {
        value: bias && !offer?.taken ? lazy(pass.value).add(bias.lazy) : pass.value,
        // Without a recipe, only the weights' own gradient reads the input.
        saved: this.quantized || weight.needsGradient ? pass.saved : undefined,
        activations: value,
        spare: pass.spare,
        backward: (dy, needs, again) => [...pass.backward(dy, needs, again), dy],
      };
    });
  }
}

/** `[..., inputs]` to `[..., outputs]`. The weights are `[outputs, inputs]`. */
export class Linear extends ProductLayer {
  /** Its output is added to the layer's. `addLora` sets it. */
  lora?: Lora;
  /** It runs in the layer's place. `stampLayers` sets it. */
  inference?: InferenceForm;

  constructor(init: Initializer, inputs: number, outputs: number, options: LinearOptions = {}) {
    checkLayer('Linear', [arguments.length, 4], init, options, linearKeys);
    checkSizes({ inputs, outputs });
    super(init, [outputs, inputs], options);
  }

  override forward(input: Input, ...surplus: unknown[]): Variable {
    const { lora, inference } = this;
    if (inference) return inference.forward(input, ...surplus);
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
  /** The kernel size, along both axes. Default 3. */
  window?: number;
  /** Default 1. */
  stride?: number;
  /** Zeros on each side. Default 0. */
  padding?: number;
}

/** Over images `[batch, height, width, inputs]`. The weights are `[outputs, size, size, inputs]`. */
export class Conv2d extends ProductLayer {
  readonly #sliding: { stride: number; padding: number };

  constructor(init: Initializer, inputs: number, outputs: number, options: Conv2dOptions = {}) {
    checkLayer('Conv2d', [arguments.length, 4], init, options, [
      'window',
      'stride',
      'padding',
      ...linearKeys,
    ]);
    const { window: kernelSize = 3, stride = 1, padding = 0 } = options;
    checkSizes({ inputs, outputs, window: kernelSize });
    checkInteger('stride', stride, 1, 2 ** 20);
    checkInteger('padding', padding, 0, 2 ** 20);
    super(init, [outputs, kernelSize, kernelSize, inputs], options);
    this.#sliding = { stride, padding };
  }

  protected productsBy(recipe: Recipe, options?: QuantizedLayerOptions): QuantizedLayer {
    return new QuantizedConv(recipe, { ...options, ...this.#sliding });
  }
}
