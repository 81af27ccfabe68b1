import {
  badInput,
  checkOptions,
  type Device,
  type FloatTensor,
  isRecord,
  type RandomSource,
  StoredWeights,
  type Tensor,
  type Value,
} from '@lowbit/core';
import { checkArity, checkKind } from './options.ts';
import type { Products } from './products.ts';

/** A layer's weights are `[outputs, taps * channels]`. A linear layer has one tap. */
export interface LayerShape {
  readonly outputs: number;
  readonly taps: number;
  readonly channels: number;
  /** In a batched product, how many pairs of matrices are stacked in the rows. Otherwise 1. */
  readonly batch: number;
  /** Pairs that lie this far apart in the batch share their state. By default none do. */
  readonly period?: number;
}

/** What a layer carries from step to step. Both parts go into checkpoints. */
export interface LayerState {
  /** Updated in place, with `assign`. */
  readonly tensors: Readonly<Record<string, Tensor>>;
  /** Finite numbers on the host. */
  readonly values: Record<string, number>;
}

/** Which gradients the caller wants. */
export interface Needs {
  readonly dx: boolean;
  readonly dw: boolean;
}

/** What a recipe is given for one step of one layer. */
export interface StepContext {
  /** The layer's three products, linear or convolution. */
  readonly products: Products;
  readonly state: LayerState;
  /** How many training passes came before this one. */
  readonly step: number;
  /** When false, no backward pass follows and the state must stay as it is. */
  readonly training: boolean;
  /** When true, the backward pass will not be asked for `dw`. */
  readonly frozen: boolean;
  /** Multiplies the rates at which a recipe learns its own parameters. */
  readonly rateFactor: number;
  /**
   * What `make` gives, or what it gave under that name for an earlier layer of this pass with the same
   * input. It must depend on the input alone. Unless it is saved, it lasts only while such layers
   * follow each other.
   */
  shared<T>(name: string, make: () => T): T;
  /** This step's random numbers for one use, numbered 0 to 15. Different uses are independent. */
  random(use: number): RandomSource;
}

/** The gradients of a layer's input, `dx`, and of its weights, `dw`. */
export interface Gradients {
  dx: FloatTensor;
  dw: FloatTensor;
}

/**
 * The cross-entropy of the logits `x [rows, width] * transpose(w [classes, width])`, for f32
 * `labels [rows, 1]`. `random` gives independent numbers for each use and each part of the classes.
 */
export type Head = (
  x: Tensor,
  w: StoredWeights,
  labels: Tensor,
  random: (use: number, part: number) => RandomSource,
) => {
  /** Of each row: 0 for a negative label, and NaN for any other that is no class. */
  losses: Value;
  saved: unknown;
  /** The gradients of `share` times the sum of the losses. */
  backward(share: Value, needs: Needs): Partial<Gradients>;
};

/** A layer as a scheduler sees it. */
export interface ScheduledLayer {
  readonly state: LayerState;
  /** How many training passes have run. */
  readonly step: number;
  readonly convolution: boolean;
}

/**
 * One way to compute a layer's three products. It sees f32 matrices: `x [pixels, channels]`,
 * `w [outputs, taps * channels]`, and `y` and `dy [rows, outputs]`. In a linear layer `pixels` and
 * `rows` are both the number of samples.
 *
 * Each function runs in a scope, so it need not dispose anything. `Saved` is what lives from the
 * forward pass to the backward pass: any mix of tensors, arrays and objects. A recipe holds no state
 * of its own, so one serves any number of layers.
 */
export interface Recipe<Saved = unknown> {
  readonly name: string;
  /** Whether it also computes batched products, as attention has. */
  readonly batched?: boolean;
  /** For a recipe that is accurate enough for a model's ends: its output head. @internal */
  readonly head?: Head;
  createState?(device: Device, shape: LayerShape): Partial<LayerState>;
  forward(x: Tensor, w: Tensor, context: StepContext): { y: Tensor; saved: Saved };
  /** If it is there, layers call it in place of `forward`, and do not decode the weights. */
  forwardStored?(x: Tensor, w: StoredWeights, context: StepContext): { y: Tensor; saved: Saved };
  /** Gives at least the gradients that are needed, with as many elements as `x` and `w`. */
  backward(dy: Tensor, saved: Saved, context: StepContext, needs: Needs): Partial<Gradients>;
  /** Runs after each training step, on all the layers that share this recipe. It may read back. */
  schedule?(layers: readonly ScheduledLayer[]): Promise<void>;
}

/** A recipe that is written for weights as they are stored. */
export function onStoredWeights<Saved>(
  recipe: Omit<Recipe<Saved>, 'forward'> & Required<Pick<Recipe<Saved>, 'forwardStored'>>,
): Recipe {
  const whole: Recipe<Saved> = {
    ...recipe,
    forward: (x, w, context) => recipe.forwardStored(x, StoredWeights.of(w), context),
  };
  return whole;
}

const biasAdders = new WeakSet<Recipe>();

/**
 * Says that the recipe's `y` is one forward product as it comes, which may so add the layer's bias.
 * A recipe that is made from this one need not be like that, so the mark is no field.
 * @internal
 */
export function addingBias<Saved>(recipe: Recipe<Saved>): Recipe<Saved> {
  biasAdders.add(recipe);
  return recipe;
}

/** @internal */
export const addsBias = (recipe: Recipe) => biasAdders.has(recipe);

export function checkLayers(layers: readonly ScheduledLayer[]): void {
  const isLayer = (layer: unknown) => isRecord(layer) && 'state' in layer && 'step' in layer;
  checkKind(
    'layers',
    layers,
    Array.isArray(layers) && layers.every(isLayer),
    'a list of quantized layers',
  );
}

export function checkedRecipe(recipe: Recipe): Recipe {
  if (typeof recipe?.forward === 'function' && typeof recipe.backward === 'function') return recipe;
  throw badInput('a layer needs a recipe, such as psq() or recipeNamed("psq")');
}

/** Works out only the gradients that are needed. */
export function needed(needs: Needs, work: Record<keyof Needs, () => Tensor>): Partial<Gradients> {
  checkArity('needed', arguments.length, 2);
  checkKind('needs', needs, isRecord(needs), 'what backward was given');
  checkOptions("needed's work", work, ['dx', 'dw']);
  return { dx: needs.dx ? work.dx() : undefined, dw: needs.dw ? work.dw() : undefined };
}
