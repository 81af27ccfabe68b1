import type { CacheAppendSpec } from '@lowbit/core';
import { type Case, nonFiniteValues, randomOperands } from '../case.ts';
import { expectClose, expectExact, expectFewDifferences, ulps } from '../compare.ts';

type Poison = readonly [operand: 'keys' | 'values', value: number];

function appendCase(
  valueType: CacheAppendSpec['valueType'],
  sizes: number[],
  poison?: Poison,
): Case {
  const [heads, tokens, capacity, dim, valueDim, start] = sizes;
  const spec: CacheAppendSpec = {
    op: 'cache-append',
    heads,
    tokens,
    capacity,
    dim,
    valueDim,
    valueType,
  };
  return {
    name:
      `cache-append ${valueType} ${heads}x${tokens} at ${start} of ${capacity} ` +
      `dim=${dim}/${valueDim}${poison ? ` with ${poison[1]} in ${poison[0]}` : ''}`,
    spec,
    scalars: { start },
    nonFinite: poison !== undefined,
    inputs(data) {
      const inputs = randomOperands(spec, data);
      const { keys, values, meanKey, v, vScales } = inputs;
      v.set(data.integers(v.length, -127, 127));
      // Some codes saturate, and f16 values are tiny, huge and zero in turn.
      if (valueType === 'i8') vScales.set(data.uniform(vScales.length, 0.01, 0.03));
      else
        values.forEach(
          (value, i) => (values[i] = value * [1, 1e-20, 1e20, 0][Math.floor(i / valueDim) % 4]),
        );
      if (tokens > 1) keys.set(meanKey.subarray(0, dim), dim);
      if (poison) inputs[poison[0]][2] = poison[1];
      return inputs;
    },
    check(outcome) {
      expectClose('kScales', outcome, ulps(2));
      if (valueType === 'f16') for (const name of ['v', 'vScales']) expectExact(name, outcome);
      if (poison) return;
      for (const name of valueType === 'i8' ? ['k', 'v'] : ['k']) {
        expectClose(name, outcome, () => 1);
        expectFewDifferences(name, outcome);
      }
    },
  };
}

export function* cacheAppendCases(): Iterable<Case> {
  const shapes = [
    [1, 1, 1, 1, 1, 0],
    [9, 1, 5, 128, 128, 4],
    [3, 7, 20, 19, 33, 6],
    [2, 5, 5, 160, 31, 0],
  ];
  for (const valueType of ['f16', 'i8'] as const) {
    for (const shape of shapes) yield appendCase(valueType, shape);
    for (const value of nonFiniteValues.slice(0, 2)) {
      for (const name of ['keys', 'values'] as const)
        yield appendCase(valueType, [2, 3, 4, 8, 8, 1], [name, value]);
    }
  }
}
