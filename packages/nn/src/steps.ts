// The ways in which a step's gradients reach the optimizer. Each runs in a scope, and gives the loss.
import { assign, compute, type Device, LowbitError, messageOf, type Tensor } from '@lowbit/core';
import { type Optimizer, traitsOf } from '@lowbit/optim';
import { ofParameters, sweep } from './backward.ts';
import { JoinedBatch } from './microbatches.ts';
import type { HeldType } from './precision.ts';
import type { Recording } from './tape.ts';
import type { Parameter } from './variable.ts';

const lossOf = ({ loss }: Recording) => compute(loss.lazy).reshape([]);

type ByWeights = Map<Parameter['weights'], Tensor>;

/** The optimizer's own code runs in a replayed step too, so its settings and counts stay live. */
function handOver(
  device: Device,
  gradients: readonly [Parameter, Tensor][],
  take: (gradients: ByWeights) => void,
): void {
  device.everyTime(
    gradients.map(([, gradient]) => gradient),
    (tensors) => take(new Map(gradients.map(([{ weights }], index) => [weights, tensors[index]]))),
  );
}

/** A gradient that the optimizer keeps as codes goes there as soon as it is whole, and is freed. */
export function stepWhole(optimizer: Optimizer, recording: Recording, dtype: HeldType): Tensor {
  const loss = lossOf(recording);
  const { device } = loss;
  const { codesGradients } = traitsOf(optimizer.name);
  const keeps = ({ stored }: Parameter) => !codesGradients || stored.is('f32');
  const sink = ({ weights }: Parameter, gradient: Tensor) =>
    device.everyTime([gradient], ([own]) => optimizer.addGradient(weights, own));
  const rest = [...ofParameters(sweep(recording, { sink, keeps, dtype }))];
  handOver(device, rest, (all) => optimizer.step(all));
  return loss;
}

/** Steps each parameter as soon as its gradient is whole. */
export class GradientRelease {
  /** The parameters that the open step has stepped. */
  #count = 0;

  step(optimizer: Optimizer, recording: Recording, dtype: HeldType): Tensor {
    const loss = lossOf(recording);
    const { device } = loss;
    const sink = ({ weights }: Parameter, gradient: Tensor) =>
      device.everyTime([gradient], ([own]) => {
        optimizer.addGradient(weights, own);
        this.#count++;
      });
    const keeps = ({ weights }: Parameter) => optimizer.postpones(weights);
    handOver(device, [...ofParameters(sweep(recording, { sink, keeps, dtype }))], (rest) => {
      optimizer.addGradients(rest);
      this.#count = 0;
      optimizer.step();
    });
    return loss;
  }

  /** Weights that have been stepped cannot be put back, so a failure of `work` says how many there were. */
  guard(optimizer: Optimizer, work: () => void): void {
    this.#count = 0;
    try {
      work();
    } catch (error) {
      if (this.#count === 0) {
        optimizer.discardGradients();
        throw error;
      }
      optimizer.step();
      throw new LowbitError(
        error instanceof LowbitError ? error.code : 'bad-input',
        `${messageOf(error)}; gradientRelease had already stepped ${this.#count} of the parameters`,
        { cause: error },
      );
    }
  }
}

/**
 * Only one gradient at a time exists in f32. A method that steps by the sum of its microbatches
 * is given as many: the whole sum, and then zeros, which leave its codes as they are.
 */
function stepInTurn(optimizer: Optimizer, batch: JoinedBatch, microbatches: number): void {
  const parts = traitsOf(optimizer.name).sumsMicrobatches ? microbatches : 1;
  for (const parameter of batch.parameters) {
    parameter.device.scope(() => {
      const gradient = batch.gradient(parameter, parts);
      for (let part = 0; part < parts; part++) {
        if (part === 1) assign(gradient, 0);
        optimizer.addGradient(parameter.weights, gradient);
      }
    });
  }
  optimizer.step();
}

/** The optimizer sees no gradient until all the passes have run. */
export function stepJoined(
  optimizer: Optimizer,
  passes: readonly (() => Recording)[],
  device: Device,
  seed: number,
  dtype: HeldType,
): Tensor {
  const batch = new JoinedBatch(device, { seed, step: optimizer.steps }, dtype);
  try {
    for (const pass of passes) device.scope(() => batch.add(pass()));
    const loss = batch.loss();
    if (traitsOf(optimizer.name).codesGradients) stepInTurn(optimizer, batch, passes.length);
    else
      optimizer.step(new Map(batch.parameters.map((each) => [each.weights, batch.gradient(each)])));
    return loss;
  } finally {
    batch.dispose();
  }
}
