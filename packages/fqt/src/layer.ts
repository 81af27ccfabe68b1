import {
  badInput,
  checkInteger,
  describeTensor,
  dispose,
  type HostTensor,
  randomKey,
  sameShape,
  storedBytes,
  type Tensor,
  tensorsIn,
} from '@lowbit/core';
import { type LayerStateDict, loadLayerState, stateDictOf } from './layer-state.ts';
import type { Products } from './products.ts';
import type { Gradients, LayerShape, LayerState, Needs, Recipe, StepContext } from './recipe.ts';

export interface QuantizedLayerOptions {
  /** Seeds stochastic rounding. Default 0. */
  seed?: number;
  /** Give each layer that shares a seed its own stream. Default 0. */
  stream?: number;
}

const usesPerStream = 16;

/** One forward pass, and the way back through it. */
export interface Pass {
  readonly y: Tensor;
  /** What `backward` reads. It may include `x`, `w` and the layer's state. */
  readonly saved: unknown;
  /** It runs once, and frees the saved tensors that the pass made. */
  backward(dy: Tensor, needs: Needs): Partial<Gradients>;
}

interface OwnPass extends Pass {
  /** The saved tensors that belong neither to the caller nor to the state. */
  owned: Tensor[];
  keepsInput: boolean;
}

interface Prepared {
  run(): ReturnType<Recipe['forward']>;
  context: StepContext;
  outputShape: readonly number[];
}

function asMatrix(name: string, tensor: Tensor): Tensor {
  const cols = tensor.shape.at(-1);
  if (tensor.dtype !== 'f32' || cols === undefined) {
    throw badInput(`${name} must be f32 with one or more axes, not ${describeTensor(tensor)}`);
  }
  return tensor.reshape([tensor.length / cols, cols]);
}

/** The products of one layer, computed as a recipe says, and the recipe's state for that layer. */
export abstract class QuantizedLayer {
  /** How many training passes have run. It picks the random numbers. */
  step = 0;
  /** Follow the learning-rate schedule with this: it scales the rates of the recipe's parameters. */
  rateFactor = 1;
  abstract readonly convolution: boolean;
  #seed: number;
  readonly #stream: number;
  #built?: { shape: LayerShape; state: LayerState };
  #pass?: OwnPass;

  constructor(
    readonly recipe: Recipe,
    { seed = 0, stream = 0 }: QuantizedLayerOptions = {},
  ) {
    if (typeof recipe?.forward !== 'function' || typeof recipe.backward !== 'function') {
      throw badInput('a layer needs a recipe, such as psq() or recipeNamed("psq")');
    }
    randomKey({ seed, stream });
    this.#seed = seed;
    this.#stream = stream;
  }

  protected abstract shapeOf(w: Tensor): LayerShape;

  /** The part of the shape that a recipe's state may depend on. */
  protected stateKey({ outputs, taps, channels, batch, period }: LayerShape): string {
    return `${outputs} ${taps} ${channels} ${batch} ${period}`;
  }

  /** Checks the shapes, and gives the products and the leading axes of `y`. */
  protected abstract plan(x: Tensor, w: Tensor, shape: LayerShape): [Products, number[]];

  get state(): LayerState {
    if (!this.#built) throw badInput('a layer has no state before build or its first forward pass');
    return this.#built.state;
  }

  /** The bytes that the last forward pass keeps for the backward pass. */
  get savedBytes(): number {
    return storedBytes(this.#pass?.saved);
  }

  /** Whether the backward pass reads the last `x`. If not, it can be freed at once. */
  get keepsInput(): boolean {
    return this.#pass?.keepsInput ?? false;
  }

  /** Makes the state for weights like `w`. The first forward pass does so too. */
  build(w: Tensor): LayerShape {
    if (w.dtype !== 'f32') throw badInput(`w must be f32, not ${describeTensor(w)}`);
    const shape = this.shapeOf(w);
    const own = this.#built;
    if (own && this.stateKey(own.shape) === this.stateKey(shape)) return shape;
    if (own && this.recipe.createState) {
      throw badInput(`this layer's state was made for other weights than ${describeTensor(w)}`);
    }
    const made = w.device.keep(w.device.scope(() => this.recipe.createState?.(w.device, shape)));
    this.#built = { shape, state: { tensors: {}, values: {}, ...made } };
    return shape;
  }

  /**
   * Gives `y`. A training pass replaces any earlier one, and `w` must stay as it is until `backward`.
   * With `training: false` nothing is saved and no state changes.
   */
  forward(x: Tensor, w: Tensor, { training = true } = {}): Tensor {
    const prepared = this.#prepare(x, w, training);
    if (!training) return x.device.scope(() => prepared.run().y.reshape(prepared.outputShape));
    this.discard();
    this.#pass = this.#record(x, w, prepared);
    x.device.keep(this.#pass.owned);
    return this.#pass.y;
  }

  /**
   * A training pass that the caller holds, with its tensors in the current scope. If the recipe has
   * no state, any number may wait for their gradients at once, as in a recurrent network.
   */
  record(x: Tensor, w: Tensor): Pass {
    return this.#record(x, w, this.#prepare(x, w, true));
  }

  /** Gives the gradients for the last training pass, and frees what that saved. */
  backward(dy: Tensor): Gradients;
  backward(dy: Tensor, needs: Partial<Needs>): Partial<Gradients>;
  backward(dy: Tensor, { dx = true, dw = true }: Partial<Needs> = {}): Partial<Gradients> {
    if (!this.#pass) throw badInput('backward needs a forward pass before it');
    const gradients = this.#pass.backward(dy, { dx, dw });
    this.#pass = undefined;
    return gradients;
  }

  /** The live state tensors by name, and the rest as JSON. */
  stateDict(): LayerStateDict {
    return stateDictOf(this.recipe.name, this.#seed, this.step, this.state);
  }

  /** Resumes a built layer. If the saved state does not fit, nothing changes. */
  loadStateDict(saved: LayerStateDict<HostTensor>): void {
    loadLayerState(saved, this.stateDict(), this.state);
    this.step = saved.counters.step;
    this.#seed = saved.counters.seed;
  }

  /** Frees what a forward pass saved, when no backward pass follows. */
  discard(): void {
    dispose(this.#pass?.owned);
    this.#pass = undefined;
  }

  /** Frees the state too. The layer starts afresh if it is used again. */
  dispose(): void {
    this.discard();
    dispose(this.#built?.state);
    this.#built = undefined;
    this.step = 0;
  }

  #prepare(x: Tensor, w: Tensor, training: boolean): Prepared {
    const pixels = asMatrix('x', x);
    if (w.device !== x.device) throw badInput('x and w must share a device');
    if (w.shape.at(-1) !== pixels.shape[1]) {
      throw badInput(`w must end in ${pixels.shape[1]} to fit x, but is ${describeTensor(w)}`);
    }
    const shape = this.build(w);
    const [products, leading] = this.plan(x, w, shape);
    const weights = w.reshape([shape.batch * shape.outputs, shape.taps * shape.channels]);
    const context = this.#contextOf(products, training);
    const run = () => this.recipe.forward(pixels, weights, context);
    return { run, context, outputShape: [...leading, shape.outputs] };
  }

  #record(x: Tensor, w: Tensor, { run, context, outputShape }: Prepared): OwnPass {
    const { y, saved } = x.device.scope(run);
    const held = tensorsIn(saved);
    const lent = [x, w, y, ...tensorsIn(this.state)].map(({ storage }) => storage);
    const owned = held.filter(({ storage }) => !lent.includes(storage));
    const step = ++this.step;
    const backward = (dy: Tensor, needs: Needs) => {
      if (this.recipe.createState && this.step !== step) {
        throw badInput(`a layer can run once in each pass, as ${this.recipe.name} has state`);
      }
      if (!sameShape(dy.shape, outputShape)) {
        throw badInput(
          `dy must be [${outputShape.join(', ')}] as y was, not ${describeTensor(dy)}`,
        );
      }
      const rows = asMatrix('dy', dy);
      const gradients = dy.device.scope(() => {
        const made = this.recipe.backward(rows, saved, context, needs);
        return {
          ...(needs.dx && { dx: made.dx?.reshape(x.shape) }),
          ...(needs.dw && { dw: made.dw?.reshape(w.shape) }),
        };
      });
      dispose(owned);
      return gradients;
    };
    const keepsInput = held.some(({ storage }) => storage === x.storage);
    return { y: y.reshape(outputShape), saved, backward, owned, keepsInput };
  }

  #contextOf(products: Products, training: boolean): StepContext {
    const { state, step, rateFactor } = this;
    const random = (use: number) => {
      checkInteger('the use of random numbers', use, 0, usesPerStream - 1);
      return { seed: this.#seed, stream: this.#stream * usesPerStream + use, step };
    };
    return { products, state, step, training, rateFactor, random };
  }
}

/** Call after each training step: it runs the schedulers of recipes that have one, such as AMPA. */
export async function endStep(layers: readonly QuantizedLayer[]): Promise<void> {
  const trained = layers.filter(({ step }) => step > 0);
  for (const recipe of new Set(trained.map((layer) => layer.recipe))) {
    await recipe.schedule?.(trained.filter((layer) => layer.recipe === recipe));
  }
}
