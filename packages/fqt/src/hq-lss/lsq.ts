// The 4-bit quantizer of HQ + LSS, whose steps first follow the data and are then learned.
import {
  assign,
  checkInteger,
  checkOptions,
  compute,
  lazy,
  reduce,
  type Tensor,
} from '@lowbit/core';
import { filled, finite } from '../codes.ts';
import { type Grid, maskClipped, ontoGrid, stepGradient } from '../learned-step.ts';
import { learn } from '../learned.ts';
import { checkRange } from '../options.ts';
import type { StepContext } from '../recipe.ts';
import { initialStep, smallestStep } from './hadamard-quantizer.ts';

export interface LsqOptions {
  /** For so many steps the quantizers' steps follow the data. Then they are learned. Default 100. */
  coldSteps?: number;
  /** Adam's rate for the steps, as a share of their value. Default 0.003. */
  stepRate?: number;
}

export const lsqKeys = ['coldSteps', 'stepRate'] as const;

export function checkLsqOptions(subject: string, options: LsqOptions): void {
  checkOptions(subject, options, lsqKeys);
  void new Lsq(options);
}

export interface Quantized {
  codes: Tensor;
  slopes: Tensor;
  grid: Grid;
}

export type LsqContext = Pick<StepContext, 'state' | 'step' | 'training' | 'rateFactor'>;

/** Works on `[batch, rows, cols]`. The matrices take the steps of the state tensor `name` in turn. */
export class Lsq {
  readonly #coldSteps: number;
  readonly #stepRate: number;

  constructor({ coldSteps = 100, stepRate = 3e-3 }: LsqOptions) {
    checkInteger('coldSteps', coldSteps, 0, Number.MAX_SAFE_INTEGER);
    checkRange('stepRate', stepRate, 0, 1);
    this.#coldSteps = coldSteps;
    this.#stepRate = stepRate;
  }

  quantize(x: Tensor, name: string, context: LsqContext): Quantized {
    const kept = context.state.tensors[name];
    const [batch] = x.shape;
    const turns = batch / kept.length;
    const byTurn = [turns, kept.length, x.length / batch];
    const fresh = lazy(
      turns === 1
        ? initialStep(x, [1, 2])
        : initialStep(x.reshape(byTurn), [0, 2]).reshape(kept.shape),
    );
    // Zeros say nothing of the step that later values need.
    const learned = lazy(kept).greater(smallestStep).select(kept, fresh);
    const steps = compute(context.step < this.#coldSteps ? fresh : fresh.mulAdd(0, learned));
    if (context.training) assign(kept, finite(steps).select(steps, kept));
    const step =
      turns === 1 ? steps : filled(x.device, [turns, ...kept.shape], steps).reshape([batch, 1, 1]);
    const grid = { step, low: -7, high: 7 };
    return { ...ontoGrid(x, grid, 4), grid };
  }

  /** Learns the steps, and turns the gradient of the quantized values into that of `x`, in place. */
  backward(
    gradient: Tensor,
    { slopes, grid }: Quantized,
    name: string,
    context: LsqContext,
  ): Tensor {
    const ofValues = gradient.reshape(slopes.shape);
    if (context.step >= this.#coldSteps && this.#stepRate > 0) {
      const count = context.state.tensors[name].length;
      const each = stepGradient(ofValues, slopes, grid, [1, 2]);
      const turns = each.length / count;
      const sums = turns === 1 ? each : reduce('sum', each.reshape([turns, count]), [0]);
      learn(context, name, compute(lazy(sums).div(Math.sqrt((7 * slopes.length) / count))), {
        rate: this.#stepRate,
        relative: true,
        floor: smallestStep,
        since: this.#coldSteps,
      });
    }
    return maskClipped(ofValues, slopes);
  }
}
