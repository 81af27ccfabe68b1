import {
  badInput,
  checkInteger,
  describeTensor,
  randomKey,
  storedBytes,
  type Tensor,
  tensorsIn,
} from '@lowbit/core';
import type { Gradients, Recipe, StepContext } from './recipe.ts';

export interface QuantizedLinearOptions {
  /** Seeds stochastic rounding. Default 0. */
  seed?: number;
  /** Give each layer that shares a seed its own stream. Default 0. */
  stream?: number;
}

const usesPerStream = 16;

interface Pass {
  saved: unknown;
  /** The saved tensors that are not the caller's. */
  owned: Tensor[];
  context: StepContext;
  inputShape: readonly number[];
  outputShape: readonly number[];
}

function asMatrix(name: string, tensor: Tensor): Tensor {
  const cols = tensor.shape.at(-1);
  if (tensor.dtype !== 'f32' || cols === undefined) {
    throw badInput(`${name} must be f32 with one or more axes, not ${describeTensor(tensor)}`);
  }
  return tensor.reshape([tensor.length / cols, cols]);
}

/** The products of one linear layer, `y = x * transpose(w)`, computed as a recipe says. */
export class QuantizedLinear {
  /** How many forward passes have run. It picks the random numbers: restore it to resume a run. */
  step = 0;
  readonly #seed: number;
  readonly #stream: number;
  #pass?: Pass;

  constructor(
    readonly recipe: Recipe,
    { seed = 0, stream = 0 }: QuantizedLinearOptions = {},
  ) {
    randomKey({ seed, stream });
    this.#seed = seed;
    this.#stream = stream;
  }

  /** The bytes that the last forward pass keeps for the backward pass. */
  get savedBytes(): number {
    return storedBytes(this.#pass?.saved);
  }

  /** Gives `y [..., n]` for f32 `x [..., k]` and `w [n, k]`. It replaces any earlier forward pass. */
  forward(x: Tensor, w: Tensor): Tensor {
    const samples = asMatrix('x', x);
    if (w.dtype !== 'f32' || w.shape.length !== 2 || w.shape[1] !== samples.shape[1]) {
      throw badInput(`w must be f32 [n, ${samples.shape[1]}] to fit x, not ${describeTensor(w)}`);
    }
    if (w.device !== x.device) throw badInput('x and w must share a device');
    this.dispose();
    const context = this.#contextOf(this.step);
    const { y, saved } = x.device.scope(() => this.recipe.forward(samples, w, context));
    const owned = tensorsIn(saved).filter(
      ({ storage }) => storage !== x.storage && storage !== w.storage,
    );
    x.device.keep(owned);
    const outputShape = [...x.shape.slice(0, -1), w.shape[0]];
    this.#pass = { saved, owned, context, inputShape: x.shape, outputShape };
    this.step++;
    return y.reshape(outputShape);
  }

  /** Gives the gradients for the last forward pass, and frees what that saved. */
  backward(dy: Tensor): Gradients {
    if (!this.#pass) throw badInput('backward needs a forward pass before it');
    const { saved, context, inputShape, outputShape } = this.#pass;
    if (dy.shape.join() !== outputShape.join()) {
      throw badInput(`dy must be [${outputShape.join(', ')}] as y was, not ${describeTensor(dy)}`);
    }
    const samples = asMatrix('dy', dy);
    const gradients = dy.device.scope(() => ({
      dx: this.recipe.inputGradient(samples, saved, context).reshape(inputShape),
      dw: this.recipe.weightGradient(samples, saved, context),
    }));
    this.dispose();
    return gradients;
  }

  /** Frees what a forward pass saved, when no backward pass follows. The layer stays usable. */
  dispose(): void {
    for (const tensor of this.#pass?.owned ?? []) tensor.dispose();
    this.#pass = undefined;
  }

  #contextOf(step: number): StepContext {
    return {
      random: (use) => {
        checkInteger('the use of random numbers', use, 0, usesPerStream - 1);
        return { seed: this.#seed, stream: this.#stream * usesPerStream + use, step };
      },
    };
  }
}
