import { normalValues, uniformValues } from '@lowbit/core';

export function laplace(length: number, seed: number): Float32Array {
  const signs = uniformValues(length, { seed, stream: 1 });
  return uniformValues(length, { seed }).map((u, i) => Math.log(1 - u) * (signs[i] < 0.5 ? 1 : -1));
}

/** With three degrees of freedom. */
export function studentT(length: number, seed: number): Float32Array {
  const z = normalValues(4 * length, { seed });
  return new Float32Array(length).map(
    (_, i) => z[4 * i] / Math.sqrt((z[4 * i + 1] ** 2 + z[4 * i + 2] ** 2 + z[4 * i + 3] ** 2) / 3),
  );
}

export function normalTimesLogNormal(length: number, seed: number): Float32Array {
  const logs = normalValues(length, { seed, stream: 1 });
  return normalValues(length, { seed }).map((value, i) => value * Math.exp(logs[i]));
}
