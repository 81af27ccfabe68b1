// Compares a method's loss and gradient with f32's. A second gradient would double the memory, so
// each matrix of it is folded into a random sketch as soon as it is known, and freed.
import {
  compute,
  dispose,
  errorMetrics,
  type ErrorMetrics,
  lazy,
  reduce,
  type Tensor,
  uniform,
} from '@lowbit/core';
import type { Model } from '@lowbit/models';
import { backward, type Parameter } from '@lowbit/nn';
import type { Sequence } from '../data/sequences.ts';
import { nextTask } from '../next-task.ts';
import { lossOf } from './batches.ts';

export interface Probe {
  readonly loss: number;
  /** By the parameter's place in the model. */
  readonly sketches: ReadonlyMap<number, ArrayLike<number>>;
}

export interface MethodCheck {
  f32Loss: number;
  loss: number;
  /** Of the angle between the two gradients, of all parameters together. */
  cosine: number;
}

const probeTokens = 256;
const leastCosine = 0.9;
/** In nats, or as a share of a loss above 1. */
const maxLossChange = 0.05;

/** The first sequences of a batch that have about `probeTokens` tokens. */
export function probeBatch(batch: readonly Sequence[]): Sequence[] {
  let tokens = 0;
  return batch.filter(({ ids }) => (tokens += ids.length) - ids.length < probeTokens);
}

/** Sums each column with random weights of variance 1, which keeps inner products in the mean. */
function sketchOf(gradient: Tensor, stream: number): Tensor {
  if (gradient.shape.length < 2) return compute(gradient);
  const weights = uniform({ seed: 0, stream }).sub(0.5).mul(Math.sqrt(12));
  return reduce('sum', lazy(gradient).mul(weights), [0]);
}

/** One pass without dropout, and with the blocks recomputed. It may advance a recipe's state. */
export async function probe(model: Model, batch: readonly Sequence[]): Promise<Probe> {
  await nextTask();
  const { device, recompute, training } = model;
  const parameters = [...model.parameters().values()];
  const held = new Map<Parameter, Tensor>();
  const sink = (parameter: Parameter, gradient: Tensor) =>
    held.set(parameter, device.keep(sketchOf(gradient, parameters.indexOf(parameter))));
  model.eval().recompute = true;
  const { loss } = backward(device, () => lossOf(model, batch), sink);
  model.train(training).recompute = recompute;
  const sketches = new Map<number, ArrayLike<number>>();
  for (const [parameter, sketch] of held)
    sketches.set(parameters.indexOf(parameter), await sketch.read());
  const [value] = await loss.read();
  dispose([loss, ...held.values()]);
  return { loss: value, sketches };
}

/** Of the gradients of all parameters together. */
export function gradientError(exact: Probe, method: Probe): ErrorMetrics {
  const length = [...exact.sketches.values()].reduce((sum, sketch) => sum + sketch.length, 0);
  const [expected, actual] = [new Float32Array(length), new Float32Array(length)];
  let offset = 0;
  for (const [place, sketch] of exact.sketches) {
    expected.set(sketch, offset);
    actual.set(method.sketches.get(place) ?? [], offset);
    offset += sketch.length;
  }
  return errorMetrics(actual, expected);
}

export function compare(exact: Probe, method: Probe): MethodCheck {
  const { cosine } = gradientError(exact, method);
  return { f32Loss: exact.loss, loss: method.loss, cosine: Number.isFinite(cosine) ? cosine : 0 };
}

export function isBroken({ f32Loss, loss, cosine }: MethodCheck): boolean {
  return !(
    Math.abs(loss - f32Loss) <= maxLossChange * Math.max(1, f32Loss) && cosine >= leastCosine
  );
}

/** `subject` names the method and the optimizer, whose storage may round the weights too. */
export function describeCheck(check: MethodCheck, subject: string): string {
  const [f32Loss, loss, cosine] = [check.f32Loss, check.loss, check.cosine].map((value) =>
    value.toFixed(3),
  );
  const figures = `the loss is ${loss} against f32's ${f32Loss}, and the cosine of their gradients is ${cosine}`;
  return isBroken(check)
    ? `Warning: ${subject} has broken this model. On one batch ${figures}, where 1 is exact. Training goes on, but may make the model worse; --method f32 --optimizer adamw-f32 is exact, and the defaults are usually close.`
    : `Checked ${subject} on one batch: ${figures}.`;
}
