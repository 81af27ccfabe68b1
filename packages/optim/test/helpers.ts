import { compute, type Device, lazy, matmul, normalValues, type Tensor } from '@lowbit/core';
import { expect } from 'vitest';
import {
  type Codec,
  cosineSchedule,
  createOptimizer,
  type Optimizer,
  optimizerDefaults,
  type OptimizerName,
  type OptimizerOptions,
  type Parameter,
  storeWeights,
  weightsOf,
} from '../src/index.ts';

export function expectNear(
  actual: ArrayLike<number>,
  expected: ArrayLike<number>,
  relative = 1e-5,
): void {
  expect(actual.length).toBe(expected.length);
  for (let i = 0; i < expected.length; i++) {
    expect(Math.abs(actual[i] - expected[i]), `element ${i}: ${actual[i]}`).toBeLessThanOrEqual(
      relative * Math.abs(expected[i]),
    );
  }
}

export function expectBetween(value: number, low: number, high: number): void {
  expect(value).toBeGreaterThanOrEqual(low);
  expect(value).toBeLessThanOrEqual(high);
}

export function mean(
  values: ArrayLike<number>,
  of: (value: number, index: number) => number = (value) => value,
): number {
  let total = 0;
  for (let i = 0; i < values.length; i++) total += of(values[i], i);
  return total / values.length;
}

/** Reads the tensor that `work` gives, and frees all that it made. */
export function evaluate(device: Device, work: () => Tensor): Promise<Float32Array> {
  return device.scope(() => [work().read() as Promise<Float32Array>])[0];
}

export function roundTrip(
  device: Device,
  codec: Codec,
  values: ArrayLike<number>,
  shape = [values.length],
) {
  return evaluate(device, () =>
    codec.decode(codec.encode(device.tensor(values, shape), { seed: 1 }), shape),
  );
}

/** A tensor of the state of an optimizer's first parameter. */
export function stateOf(optimizer: Optimizer, part: string): Tensor {
  return optimizer.stateDict().tensors[`0/${part}`];
}

export async function codesOf(tensor: Tensor): Promise<number[]> {
  return [...(await tensor.read())];
}

/** An optimizer whose moments are `grad` and its square, as its paper stores them. */
export function holding(
  device: Device,
  name: OptimizerName,
  grad: ArrayLike<number>,
  shape = [grad.length],
  options: OptimizerOptions = {},
) {
  const optimizer = createOptimizer(name, [device.zeros(shape)], {
    beta1: 0,
    beta2: 0,
    quantize: true,
    ...('safeguards' in optimizerDefaults(name) && { safeguards: false }),
    ...options,
  });
  device.scope(() => optimizer.step([device.tensor(grad, shape)]));
  return optimizer;
}

const [outputs, inputs, batch, steps] = [64, 128, 64, 600];
let samples: { x: Float32Array; noise: Float32Array } | undefined;

/**
 * Trains a linear regression whose inputs' sizes span `decades`, and gives 1 + 100 times its excess
 * loss. Split weights get bf16 gradients.
 */
export async function toyScore(
  device: Device,
  name: OptimizerName,
  decades: number,
  options: OptimizerOptions = {},
): Promise<number> {
  const { x: allInputs, noise: allNoise } = (samples ??= {
    x: normalValues(steps * batch * inputs, { seed: 1 }),
    noise: normalValues(steps * batch * outputs, { seed: 2 }, 0.1),
  });
  const sizes = Float32Array.from(
    { length: inputs },
    (_, j) => 10 ** ((-decades * ((37 * j) % 128)) / 127),
  );
  const teacher = normalValues(outputs * inputs, { seed: 3 }, Math.sqrt(1 / inputs));
  const part = (all: Float32Array, step: number, width: number) =>
    device.tensor(all.subarray(step * batch * width, (step + 1) * batch * width), [batch, width]);
  const learned = await evaluate(device, () => {
    const [spread, target] = [device.tensor(sizes), device.tensor(teacher, [outputs, inputs])];
    const weights: Parameter = storeWeights(name, device.zeros([outputs, inputs]));
    const schedule = cosineSchedule({ steps });
    const optimizer = createOptimizer(name, [weights], {
      lr: 0.01,
      weightDecay: 0,
      schedule,
      ...options,
    });
    for (let step = 0; step < steps; step++) {
      device.scope(() => {
        const x = compute(lazy(part(allInputs, step, inputs)).mul(spread));
        const error = matmul(x, compute(lazy(weightsOf(weights)).sub(target)));
        const residual = compute(lazy(error).sub(part(allNoise, step, outputs)));
        const sum = matmul(residual, x, { transposeA: true, transposeB: true });
        optimizer.step([compute(lazy(sum).mul(1 / batch), 'high' in weights ? 'bf16' : 'f32')]);
      });
    }
    optimizer.dispose();
    return weightsOf(weights);
  });
  return 1 + 100 * inputs * mean(learned, (w, i) => (sizes[i % inputs] * (w - teacher[i])) ** 2);
}
