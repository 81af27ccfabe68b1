import { uniform } from '@lowbit/core';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { drawableProbabilities, drawSystematic } from '../src/sampling.ts';
import { matrix, range, read, sum } from './support.ts';

const device = await testDevice();

it('draws each entry with its probability, in every list', async () => {
  const probabilities = [1, 0.25, 0, 0.75, 0.125, 0.5, 0.5, 0.5];
  const counts = range(8).fill(0);
  for (const offset of range(8)) {
    const drawn = await read(drawSystematic(device.tensor(probabilities, [2, 4]), 2, offset / 8));
    for (const index of drawn.filter((index) => index >= 0)) counts[index] += 1 / 8;
  }
  expect(counts).toEqual(probabilities);
});

it('never overfills the slots, repeats an entry or loses a positive score', async () => {
  const score = fc.oneof(
    fc.constant(0),
    fc.integer({ min: -20, max: 20 }).map((exponent) => 3 ** exponent),
  );
  await fc.assert(
    fc.asyncProperty(
      fc.array(score, { minLength: 1, maxLength: 40 }),
      fc.integer({ min: 1, max: 12 }),
      fc.nat(),
      async (scores, slots, seed) => {
        const tensor = drawableProbabilities(matrix(device, [scores, scores.toReversed()]), slots);
        const probabilities = (await read(tensor)).slice(0, scores.length);
        const positive = scores.filter((value) => value > 0).length;
        expect(probabilities.map((p) => p > 0)).toEqual(scores.map((value) => value > 0));
        expect(sum(probabilities)).toBeLessThanOrEqual(slots);
        expect(sum(probabilities)).toBeGreaterThanOrEqual(0.999 * Math.min(slots, positive));
        const drawn = (await read(drawSystematic(tensor, slots, uniform({ seed }))))
          .slice(0, slots)
          .filter((index) => index >= 0);
        expect(new Set(drawn).size).toBe(drawn.length);
        for (const [index, p] of probabilities.entries())
          if (p === 0 || p === 1) expect(drawn.includes(index)).toBe(p === 1);
      },
    ),
    { seed: 1, numRuns: 100 },
  );
});
