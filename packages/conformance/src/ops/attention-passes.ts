import {
  type AttentionBackwardSpec,
  type AttentionForwardSpec,
  attentionPrecisions,
  type AttentionSpec,
  forwardSpecOf,
  ropePairs,
  type RopeSpec,
} from '@lowbit/core';
import { evaluate } from '@lowbit/reference/evaluate';
import { around, type Case, cycle, nonFiniteValues, randomOperands } from '../case.ts';
import { expectClose, expectNear, expectVisible, largestMagnitude } from '../compare.ts';
import { attentionCase, type Sizes } from './attention.ts';

type Inputs = Record<string, Float32Array>;

/** Fills all that no query may see with NaN: the padding, and a cache's spare room. */
function spoilUnseen(spec: AttentionForwardSpec, inputs: Inputs, lengths: readonly number[]): void {
  const { batch, kvHeads, keyCapacity, precision, keyGroup, scaledValues } = spec;
  const byKey = [
    precision === 'f32' ? inputs.k : keyGroup === 1 && inputs.kScales,
    precision !== 'i8' && inputs.v,
    scaledValues && inputs.vScales,
  ];
  for (const values of byKey) {
    for (let head = 0; values && head < batch * kvHeads; head++) {
      const width = values.length / (batch * kvHeads * keyCapacity);
      const first = head * keyCapacity + Math.max(0, lengths[Math.floor(head / kvHeads)]);
      values.fill(NaN, first * width, (head + 1) * keyCapacity * width);
    }
  }
}

/** What each element of some operands is multiplied by. */
type Factors = Record<string, (token: number, channel: number) => number>;

function multiply(inputs: Inputs, factors: Factors, dim: number): void {
  for (const [name, factorOf] of Object.entries(factors))
    inputs[name]?.forEach((x, i, all) => (all[i] = x * factorOf(Math.floor(i / dim), i % dim)));
}

/** A kernel that splits f32 into narrower parts must keep its range. Scores stay ordinary. */
const ranges: Record<string, Factors> = {
  'huge q and v': { q: () => 1e25, k: () => 1e-25, v: () => 1e20, dout: () => 1e-22 },
  'huge k and dout': { q: () => 1e-20, k: () => 1e20, v: () => 1e-25, dout: () => 1e20 },
  'growing values': { v: (token) => 2 ** (token - 50), dout: (token) => 2 ** (-token / 2) },
  'faint tokens': { q: (token) => (token % 3 ? 1 : 1e-15), k: (token) => (token % 5 ? 1 : 0) },
  'outlier channels': {
    q: (_, channel) => [300, 1 / 300][channel] ?? 1,
    k: (_, channel) => [1 / 300, 300][channel] ?? 1,
  },
};
const rangeSizes = { queries: 70, keys: 70, dim: 24, causal: true };

/** Each query is judged alone, as later values may be far larger than all that it sees. */
function rangeCase(label: string): Case {
  const { dim } = rangeSizes;
  const plain = forwardCase('f32', rangeSizes, { logSumExp: true });
  return {
    ...plain,
    name: `${plain.name} with ${label}`,
    inputs(data) {
      const inputs = plain.inputs(data) as Inputs;
      multiply(inputs, ranges[label], dim);
      return inputs;
    },
    check(outcome) {
      plain.check(outcome);
      const out = Array.from(outcome.expected.out);
      const rowOf = (i: number) => out.slice(i - (i % dim), i - (i % dim) + dim);
      expectClose('out', outcome, (_, i) => 1e-5 * largestMagnitude(rowOf(i)));
    },
  };
}

interface Extras {
  lengths?: number[];
  logSumExp?: boolean;
}

function forwardCase(precision: AttentionSpec['precision'], sizes: Sizes, extras: Extras): Case {
  const { lengths, logSumExp = false } = extras;
  const plain = attentionCase(precision, { ...sizes, ...(lengths && { batch: lengths.length }) });
  const { keys, keyCapacity = keys, ...shared } = plain.spec as AttentionSpec;
  const spec: AttentionForwardSpec = {
    ...shared,
    ...{ op: 'attention-forward', keyCapacity, keyLengths: !!lengths, logSumExp },
  };
  const label = `of ${keyCapacity} lengths=${lengths?.join() ?? 'all'} logSumExp=${logSumExp}`;
  return {
    name: plain.name.replace('attention', spec.op).replace('random', label),
    spec,
    scalars: { ...plain.scalars, keys },
    inputs(data) {
      const inputs = plain.inputs(data) as Inputs;
      if (spec.scaledValues)
        inputs.vScales.forEach((_, key) => (inputs.vScales[key] = 2 ** (key % 3)));
      const seen = Array.from({ length: spec.batch }, (_, i) =>
        Math.min(lengths?.[i] ?? keys, keys),
      );
      spoilUnseen(spec, inputs, seen);
      return { ...inputs, ...(lengths && { keyLengths: lengths }) };
    },
    check(outcome) {
      plain.check(outcome);
      if (logSumExp) expectClose('logSumExp', outcome, (value) => 1e-5 * (1 + Math.abs(value)));
    },
  };
}

export function* attentionForwardCases(): Iterable<Case> {
  const perToken = { queryGroup: 1, keyGroup: 1 };
  const lengths = [0, 1, 63, 64, 65, 130, 131, -1, 9999];
  for (const precision of attentionPrecisions) {
    const [logSumExp, scaledValues] = [precision === 'f32', precision === 'i8-f16'];
    for (const [index, keys] of [1, ...around(64), 200].entries()) {
      const sizes = { queries: 1, keys, keyCapacity: 200, heads: 4, kvHeads: 2, causal: true };
      const dim = cycle([16, 19, 80], index);
      yield forwardCase(precision, { ...sizes, dim, ...perToken, scaledValues }, {});
    }
    // A cache that is large enough for a GPU to split, however little of it is filled.
    const cache = { queries: 2, keys: 270, keyCapacity: 520, heads: 3, causal: true, scaledValues };
    yield forwardCase(precision, cache, { lengths: [0, 1, 128, 129, 999], logSumExp });
    for (const [index, valueDim] of [7, 12, 16, 68, 77, 128].entries()) {
      const queries = cycle([1, 35, 2, 20], index);
      const sizes = { queries, keys: 131, valueDim, heads: 2, causal: index % 3 > 0 };
      const some = { lengths: index < 3 ? lengths : [70, 131] };
      yield forwardCase(precision, { ...sizes, ...perToken }, some);
      yield forwardCase(
        precision,
        { ...sizes, dim: 19, keyCapacity: 140, scaledValues },
        { ...some, logSumExp },
      );
      if (logSumExp) yield forwardCase(precision, sizes, { logSumExp });
    }
  }
  yield forwardCase('f32', { queries: 150, keys: 33, causal: true }, { logSumExp: true });
  yield* Object.keys(ranges).map(rangeCase);
}

interface Variant {
  label: string;
  sharpness?: number;
  lengths?: number[];
  /** The name of an operand, and what to put in it. */
  poison?: readonly [string, number];
  factors?: Factors;
}

function backwardCase(sizes: Sizes, variant: Variant = { label: 'random' }): Case {
  const { label, sharpness = 1, lengths, poison, factors } = variant;
  const { batch = lengths?.length ?? 1, heads = 1, kvHeads = 1, queries = 20, keys = 70 } = sizes;
  const { dim = 16, valueDim = dim, causal = false } = sizes;
  const spec: AttentionBackwardSpec = {
    op: 'attention-backward',
    ...{ batch, heads, kvHeads, queries, keys, dim, valueDim, causal, keyLengths: !!lengths },
  };
  const [forward, scale] = [forwardSpecOf(spec), Math.fround(sharpness / Math.sqrt(dim))];
  return {
    name:
      `attention-backward heads=${batch}x${heads}/${kvHeads} tokens=${queries}x${keys} ` +
      `dim=${dim}/${valueDim}${causal ? ' causal' : ''} ${label}`,
    spec,
    scalars: { scale },
    nonFinite: poison !== undefined,
    inputs(data) {
      const inputs = randomOperands(spec, data);
      if (lengths) {
        inputs.keyLengths.set(lengths);
        spoilUnseen(forward, inputs, lengths);
      }
      if (factors) multiply(inputs, factors, dim);
      if (poison) inputs[poison[0]][18] = poison[1];
      return { ...inputs, ...evaluate(forward, inputs, { scale, keys }) };
    },
    check(outcome) {
      for (const name of ['dq', 'dk', 'dv']) {
        if (poison) expectVisible(name, outcome);
        // With one key these two are differences of equal numbers: rounding is all there is.
        else if (!factors && largestMagnitude(outcome.expected[name]) < 1e-5)
          expectClose(name, outcome, () => 1e-5);
        else expectNear(name, outcome, { overall: 1e-5 * sharpness, worst: 1e-4 });
      }
    },
  };
}

export function* attentionBackwardCases(): Iterable<Case> {
  const shapes: Sizes[] = [
    { queries: 1, keys: 1, dim: 1 },
    ...[2, 9, ...around(24, 64, 72, 128)].flatMap((size, i): Sizes[] => [
      { queries: size, keys: size, causal: true },
      { queries: cycle([1, 5, 70], i), keys: size },
    ]),
    ...[1, 3, 8, 31, 32, 40, 48, 64, 65, 112, 129].map((dim) => ({ dim })),
    { dim: 24, valueDim: 7 },
    { dim: 5, valueDim: 130 },
    { queries: 3, keys: 2, causal: true },
    { queries: 33, keys: 150, causal: true, batch: 2, heads: 6, kvHeads: 2 },
    { queries: 150, keys: 33, causal: true, heads: 2, kvHeads: 2 },
    // A kernel may hold only some of these keys at a time, and share a lone head among threads.
    { queries: 70, keys: 200, dim: 260, causal: true },
    { queries: 200, keys: 600, dim: 64, heads: 2, causal: true },
    { queries: 140, keys: 140, heads: 7, kvHeads: 7, causal: true },
  ];
  for (const sizes of shapes) yield backwardCase(sizes);
  yield backwardCase({ queries: 37, keys: 140, dim: 32 }, { label: 'sharp', sharpness: 12 });
  for (const [label, factors] of Object.entries(ranges))
    yield backwardCase(rangeSizes, { label: `with ${label}`, factors });
  for (const causal of [false, true]) {
    const sizes = { queries: 70, keys: 131, heads: 2, dim: 19, causal };
    for (const lengths of [[0, 1, 63, 64, 65, 131, -1, 9999], [0], [100]])
      yield backwardCase(sizes, { label: `lengths=${lengths.join()}`, lengths });
  }
  for (const name of ['q', 'k', 'v', 'dout']) {
    for (const value of nonFiniteValues.slice(0, 2))
      yield backwardCase({}, { label: `with ${value} in ${name}`, poison: [name, value] });
  }
}

export function* ropeCases(): Iterable<Case> {
  const heads = [
    [2, 2],
    [7, 4],
    [16, 16],
    [34, 34],
    [64, 64],
    [80, 32],
    [130, 126],
  ];
  for (const pairs of ropePairs) {
    for (const [index, [dim, rotaryDim]] of heads.entries()) {
      const [outer, tokens, start] = cycle(
        [
          [1, 1, 0],
          [3, 5, 195],
          [4, 170, 9],
        ],
        index,
      );
      const sizes = { outer, tokens, dim, positions: 200, rotaryDim };
      const spec: RopeSpec = { op: 'rope', ...sizes, pairs, inverse: index % 2 === 1 };
      yield {
        name: `rope ${outer}x${tokens}x${dim} ${pairs} of ${rotaryDim} from ${start}`,
        spec,
        scalars: { start },
        inputs: (data) => randomOperands(spec, data),
        check: (outcome) => expectNear('y', outcome, { overall: 1e-6, worst: 1e-6 }),
      };
    }
  }
}
