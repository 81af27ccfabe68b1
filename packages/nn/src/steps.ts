// The ways in which a step's gradients reach the optimizer. Each runs in a scope, and gives the loss.
import { assign, compute, type Device, LowbitError, messageOf, type Tensor } from '@lowbit/core';
import { type Optimizer, traitsOf } from '@lowbit/optim';
import { ofParameters, sweep } from './backward.ts';
import { JoinedBatch } from './microbatches.ts';
import type { HeldType } from './precision.ts';
import type { Recording } from './tape.ts';
import type { Parameter } from './variable.ts';

const lossOf = ({ loss }: Recording) => compute(loss.lazy).reshape([]);

const byWeights = (gradients: readonly [Parameter, Tensor][]) =>
  new Map(gradients.map(([{ weights }, gradient]) => [weights, gradient]));

function stepWith(optimizer: Optimizer, gradients: readonly [Parameter, Tensor][]): void {
  optimizer.step(byWeights(gradients));
}

export function stepWhole(optimizer: Optimizer, recording: Recording, dtype: HeldType): Tensor {
  const loss = lossOf(recording);
  stepWith(optimizer, [...ofParameters(sweep(recording, { dtype }))]);
  return loss;
}

/** Weights that have been stepped cannot be put back, so a failure says how many there were. */
export function stepReleasing(optimizer: Optimizer, recording: Recording, dtype: HeldType): Tensor {
  const loss = lossOf(recording);
  let released = 0;
  const sink = ({ weights }: Parameter, gradient: Tensor) => {
    optimizer.addGradient(weights, gradient);
    released++;
  };
  try {
    const keeps = ({ weights }: Parameter) => optimizer.postpones(weights);
    const rest = [...ofParameters(sweep(recording, { sink, keeps, dtype }))];
    optimizer.addGradients(byWeights(rest));
  } catch (error) {
    if (released === 0) throw error;
    optimizer.step();
    throw new LowbitError(
      error instanceof LowbitError ? error.code : 'bad-input',
      `${messageOf(error)}; gradientRelease had already stepped ${released} of the parameters`,
      { cause: error },
    );
  }
  optimizer.step();
  return loss;
}

/**
 * Only one gradient at a time exists in f32. A method that steps by the sum of its microbatches
 * is given as many: the whole sum, and then zeros, which leave its codes as they are.
 */
function stepInTurn(optimizer: Optimizer, batch: JoinedBatch, microbatches: number): void {
  const parts = traitsOf(optimizer.name).sumsMicrobatches ? microbatches : 1;
  try {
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
  } catch (error) {
    optimizer.discardGradients();
    throw error;
  }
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
      stepWith(
        optimizer,
        batch.parameters.map((each) => [each, batch.gradient(each)]),
      );
    return loss;
  } finally {
    batch.dispose();
  }
}
