import { badInput, checkInteger, checkOptions, isRecord } from '@lowbit/core';
import { checkArity, checkKind, checkOneInput, checkRange } from './options.ts';

type Values = ArrayLike<number>;

/** Each must be a list of numbers, and all as long. */
function checkLists(lists: Readonly<Record<string, Values>>): void {
  const [first] = Object.keys(lists);
  for (const [name, values] of Object.entries(lists)) {
    const isList = isRecord(values) || Array.isArray(values);
    checkKind(
      name,
      values,
      isList && (values.length === 0 || typeof values[0] === 'number'),
      'numbers that were read back',
    );
    const { length } = lists[first];
    if (values.length !== length)
      throw badInput(`${name} has ${values.length} values, but ${first} has ${length}`);
  }
}

function mean(values: Values, term: (value: number, index: number) => number): number {
  if (values.length === 0) throw badInput('there are no values to measure');
  let total = 0;
  for (let i = 0; i < values.length; i++) total += term(values[i], i);
  return total / values.length;
}

const largestOf = (values: Values) =>
  Float64Array.from(values).reduce((largest, value) => Math.max(largest, Math.abs(value)), 0);

function momentsOf(values: Values) {
  const centre = mean(values, (value) => value);
  return { centre, std: Math.sqrt(mean(values, (value) => (value - centre) ** 2)) };
}

/** By Abramowitz and Stegun's formula 26.2.17, within 1e-7. */
function normalCdf(z: number): number {
  const t = 1 / (1 + 0.2316419 * Math.abs(z));
  const terms = [1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.31938153];
  const tail =
    (terms.reduce((sum, term) => (sum + term) * t, 0) * Math.exp(-0.5 * z * z)) /
    Math.sqrt(2 * Math.PI);
  return z < 0 ? tail : 1 - tail;
}

/** DAINT8: the mean quantization error, weighted by `exp(alpha * |gradient|)`. */
function magnitudeWeightedError(gradient: Values, decoded: Values, alpha = 0.2): number {
  checkArity('magnitudeWeightedError', arguments.length, 3);
  checkLists({ gradient, decoded });
  checkRange('alpha', alpha, 0, Number.MAX_SAFE_INTEGER);
  return mean(gradient, (g, i) => Math.abs(g - decoded[i]) * Math.exp(alpha * Math.abs(g)));
}

/** DAINT8: the Kolmogorov-Smirnov distances to a fitted Gaussian and to a fitted Inverted-T. */
function distributionDistances(
  gradient: Values,
  ...surplus: unknown[]
): { gaussian: number; invertedT: number } {
  checkOneInput('distributionDistances', [gradient, ...surplus]);
  checkLists({ gradient });
  const { centre, std } = momentsOf(gradient);
  if (std === 0) return { gaussian: 0, invertedT: 0 };
  const largest = largestOf(gradient);
  const inner = mean(gradient, (g) => Number(Math.abs(g) <= std));
  const sorted = Float64Array.from(gradient).sort();
  const distance = (cdf: (g: number) => number) =>
    sorted.reduce(
      (gap, g, i) => Math.max(gap, cdf(g) - i / sorted.length, (i + 1) / sorted.length - cdf(g)),
      0,
    );
  const within = (size: number) =>
    size <= std ? (inner * size) / std : inner + ((1 - inner) * (size - std)) / (largest - std);
  return {
    gaussian: distance((g) => normalCdf((g - centre) / std)),
    invertedT: distance((g) => 0.5 + 0.5 * Math.sign(g) * within(Math.abs(g))),
  };
}

/**
 * LBT: the mean error over all gradients and over the largest share `alpha`, relative to the
 * largest, and the bound on the latter under nearest rounding at the clipping factor `gamma`.
 */
function largeGradientErrors(
  gradient: Values,
  decoded: Values,
  options: { bits: number; gamma: number; alpha?: number },
): { all: number; large: number; bound: number } {
  checkArity('largeGradientErrors', arguments.length, 3);
  checkLists({ gradient, decoded });
  checkOptions('largeGradientErrors', options, ['bits', 'gamma', 'alpha']);
  const { bits, gamma, alpha = 1e-3 } = options ?? {};
  checkInteger('bits', bits, 2, 32);
  checkRange('gamma', gamma, 0, 1);
  checkRange('alpha', alpha, Number.EPSILON, 1);
  const sizes = Float64Array.from(gradient, Math.abs).sort();
  const largest = sizes[sizes.length - 1] || 1;
  const least = sizes[sizes.length - Math.max(1, Math.floor(alpha * sizes.length))];
  const isLarge = (g: number) => Number(Math.abs(g) >= least);
  const error = (g: number, i: number) => Math.abs(g - decoded[i]) / largest;
  const outside = mean(gradient, (g) => Number(Math.abs(g) > gamma * largest));
  return {
    all: mean(gradient, error),
    large: mean(gradient, (g, i) => isLarge(g) * error(g, i)) / mean(gradient, isLarge),
    bound: ((gamma * (alpha - outside)) / (2 ** bits - 2) + (1 - gamma) * outside) / alpha,
  };
}

/** ShiftQuant: the sum, over channels with these largest magnitudes, of their group's range over theirs. */
function groupingCost(ranges: Values, groups = 4): number {
  checkArity('groupingCost', arguments.length, 2);
  checkLists({ ranges });
  checkInteger('groups', groups, 1, 1024);
  const largest = largestOf(ranges);
  const costOf = (range: number) => {
    let limit = largest;
    for (let group = 1; group < groups && range <= limit / 2; group++) limit /= 2;
    return range > 0 ? limit / range : 0;
  };
  return mean(ranges, costOf) * ranges.length;
}

/** ShiftQuant: the relative error of `1 / σ` when the inputs and the statistic have `bits` bits. */
function inverseDeviationErrors(values: Values, bits = 8): { l1: number; l2: number } {
  checkArity('inverseDeviationErrors', arguments.length, 2);
  checkLists({ values });
  checkInteger('bits', bits, 2, 32);
  const top = 2 ** (bits - 1) - 1;
  const step = largestOf(values) / top;
  const { centre, std } = momentsOf(values);
  if (std === 0) return { l1: 0, l2: 0 };
  const codes = Float64Array.from(values, (value) => Math.round(value / step));
  const middle = Math.round(mean(codes, (code) => code));
  const l1 = Math.max(1, Math.round(mean(codes, (code) => Math.abs(code - middle))));
  const l2 = Math.max(1, Math.round(Math.sqrt(mean(codes, (code) => (code - middle) ** 2))));
  return {
    l1: Math.abs(mean(values, (value) => Math.abs(value - centre)) / (l1 * step) - 1),
    l2: Math.abs(std / (l2 * step) - 1),
  };
}

/** The measures by which the papers judge their quantizers. They take values that were read back. */
export const diagnostics = {
  distributionDistances,
  groupingCost,
  inverseDeviationErrors,
  largeGradientErrors,
  magnitudeWeightedError,
};
