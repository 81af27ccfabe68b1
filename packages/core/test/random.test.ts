import { sampleKurtosis, standardDeviation } from 'simple-statistics';
import { describe, expect, it } from 'vitest';
import { normalValues, randomBits, randomKey, uniformValues } from '../src/index.ts';

const count = 2 ** 18;

/** Standard deviations by which counts of equally likely cells stray, by chi-squared. */
function strayOf(cells, cellAt) {
  const counts = new Float64Array(cells);
  for (let i = 0; i < count; i++) counts[cellAt(i)]++;
  const chiSquared =
    counts.reduce((sum, seen) => sum + (seen - count / cells) ** 2, 0) / (count / cells);
  return Math.abs(chiSquared - (cells - 1)) / Math.sqrt(2 * (cells - 1));
}

describe('the generator', () => {
  it('never changes, since checkpoints depend on it', () => {
    const { key0, key1 } = randomKey({ seed: 1, stream: 2, step: 2 ** 40 });
    expect([key0, key1, randomBits(key0, key1, 0), randomBits(key0, key1, 2 ** 31)]).toEqual([
      1773042113, 4204251963, 952643998, 2636199875,
    ]);
  });

  it.each([0, 1, 2])('is uniform in its high and its low bits (seed %i)', (seed) => {
    const values = uniformValues(count, { seed });
    expect(strayOf(1024, (i) => Math.floor(values[i] * 1024))).toBeLessThan(4);
    expect(strayOf(1024, (i) => (values[i] * 2 ** 24) % 1024)).toBeLessThan(4);
  });

  it.each([1, 2, 16, 256, 768, 1024, 2048, 4096, 65_536])(
    'has independent elements %i apart',
    (lag) => {
      const values = uniformValues(count + lag, { seed: 5 });
      expect(
        strayOf(1024, (i) => Math.floor(values[i] * 32) * 32 + Math.floor(values[i + lag] * 32)),
      ).toBeLessThan(4);
    },
  );

  it.each(['seed', 'stream', 'step'])(
    'has independent sequences for neighbouring values of %s',
    (part) => {
      const [a, b] = [3, 4].map((value) => uniformValues(count, { seed: 0, [part]: value }));
      expect(strayOf(1024, (i) => Math.floor(a[i] * 32) * 32 + Math.floor(b[i] * 32))).toBeLessThan(
        4,
      );
    },
  );

  it('is uniform for one element over many steps', () => {
    const cellAt = (step) => {
      const { key0, key1 } = randomKey({ seed: 0, step });
      return randomBits(key0, key1, 7) >>> 24;
    };
    expect(strayOf(256, cellAt)).toBeLessThan(4);
  });

  it('draws normal values', () => {
    const values = [...normalValues(count, { seed: 1 }, 2)];
    expect(standardDeviation(values)).toBeCloseTo(2, 1.5);
    expect(Math.abs(sampleKurtosis(values))).toBeLessThan(0.05);
  });

  it('refuses a seed that it could not tell from another', () => {
    for (const seed of [-1, 0.5, NaN, 2 ** 53])
      expect(() => randomKey({ seed })).toThrow(/seed must be/);
  });
});
