import { cast, slice, storedBytes } from '@lowbit/core';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as fqt from '../src/index.ts';
import { firstStep, normal, read, relativeError, unevenRows } from './support.ts';

const device = await testDevice();
const [m, n, k] = [70, 50, 130];
const [w, dy] = [normal(device, [n, k], 2), unevenRows(device, [m, n], 3, 0.5)];

it('keeps the ordinary channels of an input with an outlier, which psq loses', async () => {
  const values = await read(normal(device, [m, k], 1));
  const x = device.tensor(
    values.map((value, i) => (i === 7 ? 1000 : value)),
    [m, k],
  );
  const [exact, ours, psq] = [fqt.exact(), fqt.int8(), fqt.psq()].map((recipe) =>
    firstStep(recipe, { x, w, dy }),
  );
  for (const part of ['y', 'dx', 'dw'] as const)
    expect(await relativeError(ours[part], exact[part]), part).toBeLessThan(0.02);
  expect(await relativeError(psq.y, exact.y)).toBeGreaterThan(0.05);
});

it('multiplies the first token of each sequence in f32, and no other', async () => {
  const x = normal(device, [2, 3, k], 1);
  const [ours, exact] = [fqt.int8(), fqt.exact()].map((recipe) =>
    new fqt.QuantizedLinear(recipe).forward(x, w),
  );
  const errorAt = (token: number) =>
    relativeError(slice(ours, 1, token, token + 1), slice(exact, 1, token, token + 1));
  expect(await errorAt(0)).toBeLessThan(1e-5);
  for (const token of [1, 2]) expect(await errorAt(token)).toBeGreaterThan(1e-3);
});

it('reads bf16 weights in place, and saves only the codes that dw needs', async () => {
  const [x, halves] = [normal(device, [m, k], 1), cast(w, 'bf16')];
  const layer = new fqt.QuantizedLinear(fqt.int8());
  const y = await read(layer.forward(x, halves));
  expect(layer.savedBytes - storedBytes(halves)).toBe(128 * k + 4 * k);
  layer.frozen = true;
  expect(await read(layer.forward(x, cast(halves, 'f32')))).toEqual(y);
  expect(layer.savedBytes).toBe(storedBytes(w));
});
