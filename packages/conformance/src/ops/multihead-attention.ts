import type { MultiheadAttentionSpec } from '@lowbit/core';
import { type Case, randomOperands } from '../case.ts';
import { expectNear } from '../compare.ts';

type Fields = Omit<MultiheadAttentionSpec, 'op'>;

const rope = (rotaryDim: number, pairs: 'halves' | 'neighbours' = 'halves') => ({
  rope: { positions: 140, rotaryDim, pairs },
});

/** A kernel may undo the rotation in registers where the halves of a head of 64 or 128 pair up. */
const problems: Partial<Fields>[] = [
  { queries: 1, keys: 1, heads: 1, kvHeads: 1, dim: 2, ...rope(2) },
  { queries: 70, keys: 20, dim: 5, valueDim: 9 },
  { batch: 3, heads: 6, causal: false, keyLengths: true },
  { batch: 1, heads: 3, kvHeads: 1, queries: 66, keys: 130, dim: 64, ...rope(64) },
  { heads: 2, dim: 64, keyLengths: true, ...rope(64) },
  { batch: 1, heads: 2, dim: 128, valueDim: 8, ...rope(128) },
  { batch: 1, heads: 2, dim: 64, valueDim: 130, ...rope(64) },
  { dim: 24, ...rope(16) },
  { heads: 2, dim: 7, ...rope(6) },
  { dim: 12, ...rope(10, 'neighbours') },
  { batch: 1, heads: 2, kvHeads: 1, dim: 272, valueDim: 3, ...rope(272) },
];

function* casesOf(given: Partial<Fields>): Iterable<Case> {
  const { dim = 16 } = given;
  const fields: Fields = {
    ...{ batch: 2, heads: 4, kvHeads: 2, queries: 9, keys: 33, dim, valueDim: dim },
    ...{ causal: true, keyLengths: false, ...given },
  };
  const { batch, heads, kvHeads, queries, keys, valueDim, causal, keyLengths, rope } = fields;
  const label =
    `heads=${batch}x${heads}/${kvHeads} tokens=${queries}x${keys} dim=${dim}/${valueDim}` +
    `${causal ? ' causal' : ''}${keyLengths ? ' padded' : ''}` +
    (rope ? ` ${rope.pairs} of ${rope.rotaryDim}` : '');
  for (const op of ['multihead-attention', 'multihead-attention-backward'] as const) {
    const spec = { op, ...fields };
    yield {
      name: `${op} ${label}`,
      spec,
      scalars: { scale: Math.fround(dim ** -0.5) },
      inputs(data) {
        const inputs = randomOperands(spec, data);
        for (const name of rope ? ['cos', 'sin'] : [])
          inputs[name] = data.uniform(inputs[name].length, -1, 1);
        // The formulas hold for any `out`, and any log-sum-exp above the scores.
        if (inputs.logSumExp) inputs.logSumExp = data.uniform(inputs.logSumExp.length, 7, 8);
        inputs.keyLengths?.set([17, 0, 33].slice(0, batch));
        return inputs;
      },
      check(outcome) {
        for (const name in outcome.expected)
          expectNear(name, outcome, { overall: 1e-5, worst: 1e-4 });
      },
    };
  }
}

export const multiheadAttentionCases = () => problems.flatMap((problem) => [...casesOf(problem)]);
