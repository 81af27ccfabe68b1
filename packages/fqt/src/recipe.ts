import type { RandomSource, Tensor } from '@lowbit/core';

/** What a recipe is given for one step of one layer. */
export interface StepContext {
  /** This step's random numbers for one use, numbered 0 to 15. Different uses are independent. */
  random(use: number): RandomSource;
}

export interface Gradients {
  /** f32 `[m, k]`. */
  dx: Tensor;
  /** f32 `[n, k]`. */
  dw: Tensor;
}

/**
 * One way to compute a linear layer's three products from f32 `x [m, k]`, `w [n, k]` and
 * `dy [m, n]`. Each function runs in a scope, so it need not dispose anything. `Saved` is what
 * lives from the forward pass to the backward pass: any mix of tensors, arrays and objects.
 */
export interface Recipe<Saved = unknown> {
  readonly name: string;
  forward(x: Tensor, w: Tensor, context: StepContext): { y: Tensor; saved: Saved };
  inputGradient(dy: Tensor, saved: Saved, context: StepContext): Tensor;
  weightGradient(dy: Tensor, saved: Saved, context: StepContext): Tensor;
}
