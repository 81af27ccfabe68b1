import type { SsdSpec } from '@lowbit/core';
import { around, type Case, randomOperands } from '../case.ts';
import { expectNear, expectVisible } from '../compare.ts';

/** A code that falls on a rounding boundary moves the 8-bit result by one step. */
const tolerances = { f32: { overall: 2e-5, worst: 2e-4 }, i8: { overall: 3e-3, worst: 3e-2 } };

type Change = (inputs: Record<string, Float32Array>) => void;

function ssdCase(
  precision: SsdSpec['precision'],
  sizes: Partial<SsdSpec>,
  label = 'random',
  change?: Change,
): Case {
  const defaults = {
    batch: 1,
    tokens: 70,
    heads: 2,
    headDim: 16,
    groups: 1,
    stateDim: 16,
    chunk: 32,
  };
  const spec: SsdSpec = { op: 'ssd', ...defaults, ...sizes, precision };
  const { batch, tokens, heads, headDim, groups, stateDim, chunk } = spec;
  const nonFinite = label.startsWith('with');
  return {
    name: `ssd ${precision} ${batch}x${tokens} heads=${heads}/${groups} dim=${headDim}/${stateDim} chunk=${chunk} ${label}`,
    spec,
    nonFinite,
    inputs(data) {
      const inputs = randomOperands(spec, data);
      inputs.dt = data.uniform(inputs.dt.length, 0, 0.06);
      inputs.a = data.uniform(heads, -1.5, -0.1);
      inputs.state = inputs.state.map((value) => value / 4);
      if (precision === 'i8') {
        for (const name of ['b', 'c']) inputs[name] = data.integers(inputs[name].length, -127, 127);
        const about = (count: number, scale: number) => [
          ...data.uniform(count, scale, 1.5 * scale),
        ];
        const perChannel = heads * headDim;
        inputs.scales = Float32Array.from([
          ...about(2 * groups, 0.012),
          ...about(groups, 0.025 * Math.sqrt(stateDim)),
          ...about(perChannel, 0.0008),
          ...about(perChannel, 0.005),
        ]);
      }
      change?.(inputs);
      return inputs;
    },
    check(outcome) {
      if (!nonFinite) {
        for (const name of ['y', 'state']) expectNear(name, outcome, tolerances[precision]);
        return;
      }
      // Only the poisoned token's own output is promised.
      const [actual, expected] = [outcome.actual, outcome.expected].map(({ y }) => ({ y: [y[0]] }));
      expectVisible('y', { inputs: {}, actual, expected });
    },
  };
}

const shapes: Partial<SsdSpec>[] = [
  ...[1, 2, ...around(32)].map((tokens) => ({ tokens })),
  ...[1, 7, 64, 100].map((chunk) => ({ chunk, tokens: 150 })),
  { headDim: 1, stateDim: 2 },
  { headDim: 19, stateDim: 33 },
  { headDim: 130, stateDim: 5 },
  { headDim: 4, stateDim: 300, tokens: 40 },
  { batch: 2, heads: 6, groups: 2 },
  { heads: 3, groups: 3 },
  { tokens: 1100, chunk: 1024, heads: 1, headDim: 3, stateDim: 4 },
  { tokens: 9, heads: 1, headDim: 3, stateDim: 600 },
  { tokens: 300, chunk: 256, headDim: 64, stateDim: 128 },
];

export function* ssdCases(): Iterable<Case> {
  for (const precision of ['f32', 'i8'] as const) {
    for (const sizes of shapes) yield ssdCase(precision, sizes);
    yield ssdCase(
      precision,
      { tokens: 200 },
      'no decay',
      ({ a, x }) => void [a.fill(0), x.fill(2)],
    );
    yield ssdCase(precision, {}, 'fast decay', ({ a }) => void a.fill(-150));
    yield ssdCase(
      precision,
      { tokens: 250, chunk: 128 },
      'decay within a chunk',
      ({ a }) => void a.set([-10, -30]),
    );
    yield ssdCase(precision, {}, 'zero steps', ({ dt }) => void dt.fill(0));
    for (const name of ['x', 'dt', 'a']) {
      yield ssdCase(precision, {}, `with NaN in ${name}`, (inputs) => void (inputs[name][0] = NaN));
    }
  }
}
