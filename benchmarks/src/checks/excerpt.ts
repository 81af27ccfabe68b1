// A large matrix is generated from a few rows that repeat, and some last rows of their own. That is
// quick to make, and the reference then needs only an excerpt to know every element of the result:
// all blocks, and the extremes of every row and column, are the same in both.
import { elementCount, normalValues, roundUp } from '@lowbit/core';
import { blockFault } from './blocks.ts';
import { compare, type Comparison, rootMeanSquare } from './compare.ts';

/** A run of elements, by its start in the whole matrix and in the excerpt. */
export interface Span {
  whole: number;
  part: number;
  length: number;
}

export interface Excerpt {
  shape: readonly number[];
  /** The runs of the whole that the excerpt stands for. */
  spans: Span[];
}

/** The least count of elements that repeat. */
const leastPeriod = 16_384;
const runWidth = 256;

const greatestCommonDivisor = (a: number, b: number): number =>
  b === 0 ? a : greatestCommonDivisor(b, a % b);

export function wholeOf(shape: readonly number[]): Excerpt {
  return { shape, spans: [{ whole: 0, part: 0, length: elementCount(shape) }] };
}

/** The excerpt of a generated matrix, for a method whose flat blocks have `block` elements. */
export function repeatingExcerpt(rows: number, cols: number, block: number): Excerpt {
  const alignedRows = block / greatestCommonDivisor(block, cols);
  // An odd factor keeps the period from lining up with tiles, or with the split among threads.
  const factor = Math.ceil(leastPeriod / (alignedRows * cols)) | 1;
  // If all rows were alike, a kernel that took the wrong one would pass.
  const periodRows = alignedRows * factor === 1 ? 3 : alignedRows * factor;
  const repeats = Math.floor(rows / periodRows) - 1;
  if (repeats < 2) return wholeOf([rows, cols]);
  const period = periodRows * cols;
  const lastRows = rows - repeats * periodRows;
  const spans = Array.from({ length: repeats }, (_, index) => ({
    whole: index * period,
    part: 0,
    length: period,
  }));
  spans.push({ whole: repeats * period, part: period, length: lastRows * cols });
  return { shape: [periodRows + lastRows, cols], spans };
}

/** The same with no last rows of their own, so that the mean of each column is the excerpt's too. */
export function periodicExcerpt(rows: number, cols: number, block: number): Excerpt {
  const fits = (count: number) => rows % count === 0 && (count * cols) % block === 0;
  let periodRows = Math.min(rows, Math.max(2, Math.ceil((2 * leastPeriod) / cols)));
  while (periodRows < rows && !fits(periodRows)) periodRows++;
  const length = periodRows * cols;
  const spans = Array.from({ length: rows / periodRows }, (_, index) => ({
    whole: index * length,
    part: 0,
    length,
  }));
  return { shape: [periodRows, cols], spans };
}

/** Evenly spread runs of whole blocks, of about `budget` elements in all. The last ends the tensor. */
export function sampledExcerpt(shape: readonly number[], block: number, budget: number): Excerpt {
  const length = elementCount(shape);
  const run = roundUp(leastPeriod / 4, block);
  const runs = Math.max(2, Math.ceil(budget / run));
  if (length <= 2 * runs * run) return wholeOf(shape);
  const lastStart = roundUp(length, block) - run;
  const spans = Array.from({ length: runs }, (_, index) => {
    const whole = roundUp((index * lastStart) / (runs - 1), block);
    return { whole, part: index * run, length: Math.min(run, length - whole) };
  });
  return { shape: [(runs - 1) * run + length - lastStart], spans };
}

/** The spans that are not repeats: together they are the excerpt. */
const distinctSpans = ({ spans }: Excerpt) =>
  spans.filter(({ part }, index) => index === 0 || part > 0);

/** Fills a matrix with seeded normal values, so that `excerpt` stands for all of it. */
export function fillFromExcerpt(
  target: Float32Array,
  excerpt: Excerpt,
  stream: number,
  adjust = (value: number) => value,
): void {
  const values = normalValues(elementCount(excerpt.shape), { seed: 0, stream }).map(adjust);
  for (const { whole, part, length } of excerpt.spans)
    target.set(values.subarray(part, part + length), whole);
}

export function takeExcerpt(values: Float32Array, excerpt: Excerpt): Float32Array {
  const taken = new Float32Array(elementCount(excerpt.shape));
  for (const { whole, part, length } of distinctSpans(excerpt))
    taken.set(values.subarray(whole, whole + length), part);
  return taken;
}

/** A repeat that equals the first span bit for bit needs no second look. */
function equalsFirst(values: Float32Array, { whole, part, length }: Span): boolean {
  if (part > 0 || whole === 0) return false;
  for (let i = 0; i < length; i++) if (values[whole + i] !== values[i]) return false;
  return true;
}

/** Two independent rounding errors differ by 1.4 times their size. */
const independentShare = 1.7;

export interface ExcerptComparison extends Omit<Comparison, 'width' | 'where'> {
  /** The whole result. */
  actual: Float32Array;
  /** This and the fields below cover only the excerpt. */
  expected: Float32Array;
  exact: Float32Array;
  /** If given, what is judged is the change from these values, as `expected` and `exact` are. */
  start?: Float32Array;
  /** Random numbers depend on the index, so only the first span rounds as the excerpt does. */
  stochastic?: boolean;
}

export function difference(
  values: Float32Array,
  start: Float32Array,
  into: Float32Array = new Float32Array(values.length),
): Float32Array {
  for (let i = 0; i < values.length; i++) into[i] = values[i] - start[i];
  return into.subarray(0, values.length);
}

/** Compares a whole result with the reference's result for the excerpt. */
export function compareWithExcerpt(
  { spans }: Excerpt,
  { actual, expected, exact, start, stochastic, ...rest }: ExcerptComparison,
): string | undefined {
  const change = start && new Float32Array(start.length);
  const drawNoise = stochastic ? rootMeanSquare(difference(expected, exact)) : 0;
  for (const span of spans) {
    if (equalsFirst(actual, span)) continue;
    const { whole, part, length } = span;
    const partOf = (values: Float32Array) => values.subarray(part, part + length);
    const values = actual.subarray(whole, whole + length);
    const independent = stochastic && whole > 0;
    const comparison = {
      ...rest,
      actual: start ? difference(values, partOf(start), change) : values,
      expected: partOf(expected),
    };
    const fault =
      compare({
        ...comparison,
        exact: partOf(exact),
        width: runWidth,
        where: (run) => `the values from ${whole + run * runWidth}`,
        ...(independent && { share: independentShare }),
      }) ??
      blockFault({
        ...comparison,
        offset: whole,
        noise: (rest.noise ?? 0) + (independent ? drawNoise : 0),
      });
    if (fault) return fault;
  }
  return undefined;
}
