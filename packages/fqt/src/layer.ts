import {
  badInput,
  type BiasOffer,
  checkInteger,
  checkOptions,
  describeTensor,
  dispose,
  type FloatTensor,
  type HostTensor,
  randomKey,
  type RandomSource,
  sameShape,
  storedBytes,
  StoredWeights,
  type Tensor,
  tensorsIn,
  type Weights,
} from '@lowbit/core';
import { type LayerStateDict, loadLayerState, stateDictOf } from './layer-state.ts';
import { checkArity, checkFlags, checkOneInput, checkTensor } from './options.ts';
import type { Products } from './products.ts';
import { dropDecision } from './read-back.ts';
import {
  addsBias,
  checkedRecipe,
  checkLayers,
  type Gradients,
  type LayerShape,
  type LayerState,
  type Needs,
  type Recipe,
  type StepContext,
} from './recipe.ts';

/** Options that every `QuantizedLayer` takes. */
export interface QuantizedLayerOptions {
  /** Seeds stochastic rounding. Default 0. */
  seed?: number;
  /** Give each layer that shares a seed its own stream. Default 0. */
  stream?: number;
}

export const layerKeys = ['seed', 'stream'] as const;

const usesPerStream = 16;

/** One forward pass, and the way back through it. */
export interface Pass {
  readonly y: Tensor;
  /** What `backward` reads. It may include `x`, `w` and the layer's state. */
  readonly saved: unknown;
  /** What it has made for later layers with the same input, and does not save. @internal */
  readonly spare?: Tensor[];
  /** It frees the saved tensors that the pass made, unless it is to run `again`. */
  backward(dy: Tensor, needs: Partial<Needs> & { again?: boolean }): Partial<Gradients>;
}

interface OwnPass extends Pass {
  /** The saved tensors that belong neither to the caller nor to the state. */
  owned: Tensor[];
  keepsInput: boolean;
}

interface Prepared {
  run(): ReturnType<Recipe['forward']>;
  w: StoredWeights;
  context: StepContext;
  outputShape: readonly number[];
}

/** As much of a layer's weights as its state depends on. */
export type WeightsOutline = Pick<Tensor, 'device' | 'dtype' | 'shape'>;

const isLive = (value: unknown) => tensorsIn(value).every(({ storage }) => !storage.disposed);

function asMatrix(name: string, tensor: Tensor): Tensor {
  checkTensor(name, tensor);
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
  /** Promises that later passes will not be asked for `dw`. @internal */
  frozen = false;
  /** For the next pass: what earlier layers have saved of its input, and will free. @internal */
  sharing?: Map<string, unknown>;
  /** For the next pass. @internal */
  bias?: BiasOffer;
  abstract readonly convolution: boolean;
  #seed: number;
  readonly #stream: number;
  #built?: { shape: LayerShape; state: LayerState };
  #pass?: OwnPass;

  constructor(
    readonly recipe: Recipe,
    { seed = 0, stream = 0 }: QuantizedLayerOptions = {},
  ) {
    checkedRecipe(recipe);
    randomKey({ seed, stream });
    this.#seed = seed;
    this.#stream = stream;
  }

  protected abstract shapeOf(w: WeightsOutline): LayerShape;

  /** The part of the shape that a recipe's state may depend on. */
  protected stateKey({ outputs, taps, channels, batch, period }: LayerShape): string {
    return `${outputs} ${taps} ${channels} ${batch} ${period}`;
  }

  /** Checks the shapes, and gives the products and the leading axes of `y`. */
  protected abstract plan(x: Tensor, w: Tensor, shape: LayerShape): [Products, number[]];

  /** @internal */
  get seed(): number {
    return this.#seed;
  }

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
  build(w: Weights | StoredWeights): LayerShape {
    checkArity('build', arguments.length, 1);
    return this.buildFor(StoredWeights.of(w, 'w').main);
  }

  /** The same for weights that may not have been loaded yet. @internal */
  buildFor(w: WeightsOutline): LayerShape {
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
   * Gives `y`. A training pass replaces any earlier one. `w` may be in any stored form, and must
   * stay as it is until `backward`. With `training: false` nothing is saved and no state changes.
   */
  forward(
    x: Tensor,
    w: Weights | StoredWeights,
    options: { training?: boolean } = {},
  ): FloatTensor {
    checkArity('forward', arguments.length, 3, 'a layer has no bias');
    checkOptions('forward', options, ['training']);
    const { training = true } = options;
    checkFlags({ training });
    const prepared = this.#prepare(x, w, training);
    if (!training) return x.device.scope(() => prepared.run().y.reshape(prepared.outputShape));
    this.discard();
    this.#pass = this.#record(x, prepared);
    x.device.keep(this.#pass.owned);
    return this.#pass.y;
  }

  /**
   * A training pass that the caller holds, with its tensors in the current scope. If the recipe has
   * no state, any number may wait for their gradients at once, as in a recurrent network.
   */
  record(x: Tensor, w: Weights | StoredWeights): Pass {
    checkArity('record', arguments.length, 2);
    return this.#record(x, this.#prepare(x, w, true));
  }

  /** Gives the gradients for the last training pass, and frees what that saved. */
  backward(dy: Tensor): Gradients;
  backward(dy: Tensor, needs: Partial<Needs>): Partial<Gradients>;
  backward(dy: Tensor, needs: Partial<Needs> = {}): Partial<Gradients> {
    checkArity('backward', arguments.length, 2);
    checkOptions('backward', needs, ['dx', 'dw']);
    if (!this.#pass) throw badInput('backward needs a forward pass before it');
    const gradients = this.#pass.backward(dy, needs);
    this.#pass = undefined;
    return gradients;
  }

  /** The live state tensors by name, and the rest as JSON. */
  stateDict(): LayerStateDict {
    return stateDictOf(this.recipe.name, this.#seed, this.step, this.state);
  }

  /** Resumes a built layer. If the saved state does not fit, nothing changes. */
  loadStateDict(saved: LayerStateDict<HostTensor>): void {
    checkArity('loadStateDict', arguments.length, 1);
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
    if (this.#built) dropDecision(this.#built.state);
    dispose(this.#built?.state);
    this.#built = undefined;
    this.step = 0;
  }

  protected randomAt(step: number, use: number): RandomSource {
    checkInteger('the use of random numbers', use, 0, usesPerStream - 1);
    return { seed: this.#seed, stream: this.#stream * usesPerStream + use, step };
  }

  #prepare(x: Tensor, given: Weights | StoredWeights, training: boolean): Prepared {
    const pixels = asMatrix('x', x);
    const w = StoredWeights.of(given, 'w');
    if (w.device !== x.device) throw badInput('x and w must share a device');
    if (w.shape.at(-1) !== pixels.shape[1]) {
      throw badInput(`w must end in ${pixels.shape[1]} to fit x, but is ${describeTensor(w.main)}`);
    }
    const shape = this.buildFor(w.main);
    const [products, leading] = this.plan(x, w.main, shape);
    if (addsBias(this.recipe)) products.bias = this.bias;
    const matrixShape = [shape.batch * shape.outputs, shape.taps * shape.channels];
    const context = this.#contextOf(products, training);
    const run = () =>
      this.recipe.forwardStored?.(pixels, w, context) ??
      this.recipe.forward(pixels, w.values().reshape(matrixShape), context);
    return { run, w, context, outputShape: [...leading, shape.outputs] };
  }

  #record(x: Tensor, { run, w, context, outputShape }: Prepared): OwnPass {
    const shared = () => [...(this.sharing?.values() ?? [])].filter(isLive);
    const earlier = tensorsIn(shared());
    const [{ y, saved }, offered] = x.device.scope(() => [run(), tensorsIn(shared())] as const);
    const held = tensorsIn(saved);
    const lent = tensorsIn([x, w, y, this.state, earlier]).map(({ storage }) => storage);
    const owned = held.filter(({ storage }) => !lent.includes(storage));
    const taken = [...lent, ...owned.map(({ storage }) => storage)];
    const spare = offered.filter(({ storage }) => !taken.includes(storage));
    const step = ++this.step;
    const backward: Pass['backward'] = (dy, given = {}) => {
      checkOptions('backward', given, ['dx', 'dw', 'again']);
      const { dx = true, dw = true, again = false } = given;
      const needs = { dx, dw };
      checkFlags({ dx, dw, again });
      checkTensor('dy', dy);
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
      if (!again) dispose(owned);
      return gradients;
    };
    const keepsInput = held.some(({ storage }) => storage === x.storage);
    return { y: y.reshape(outputShape), saved, spare, backward, owned, keepsInput };
  }

  #contextOf(products: Products, training: boolean): StepContext {
    const { state, step, frozen, rateFactor, sharing } = this;
    const random = (use: number) => this.randomAt(step, use);
    const shared = <T>(name: string, make: () => T): T => {
      const known = sharing?.get(name);
      const value = known !== undefined && isLive(known) ? (known as T) : make();
      sharing?.set(name, value);
      return value;
    };
    return { products, state, step, training, frozen, rateFactor, shared, random };
  }
}

/** Call after each training step: it runs the schedulers of recipes that have one, such as AMPA. */
export async function endStep(
  layers: readonly QuantizedLayer[],
  ...surplus: unknown[]
): Promise<void> {
  checkOneInput('endStep', [layers, ...surplus]);
  checkLayers(layers);
  const trained = layers.filter(({ step }) => step > 0);
  const recipes = new Set(trained.map(({ recipe }) => recipe).filter((each) => each.schedule));
  // All start before any is awaited, so that each sees this step.
  await Promise.all(
    [...recipes].map(async (recipe) =>
      recipe.schedule?.(trained.filter((layer) => layer.recipe === recipe)),
    ),
  );
}
