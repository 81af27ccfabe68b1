// The tolerance of every workload. An output's distance from the reference's result for the same method
// must be well under that method's own error against exact arithmetic. So another method's answer fails,
// even a more accurate one. A coarse method gets a wide tolerance, so the output's scale is tested too,
// as rounding does not bias it at any bit width.

type Numbers = ArrayLike<number>;

/**
 * One output for `compare` to judge, with the values that it should have and the error to allow.
 */
export interface Comparison {
  /** Names the values in the message. */
  label: string;
  actual: Numbers;
  /** What the reference gets with the same method. */
  expected: Numbers;
  /** The result of exact arithmetic. By default `expected`, for a method that is exact. */
  exact?: Numbers;
  /** Each run of this many values is also judged alone, so that a small fault is not averaged away. */
  width?: number;
  /** Says where run number `index` is. */
  where?: (index: number) => string;
  /** A relative error to allow beyond f32 rounding. */
  slack?: number;
  /** An absolute error to allow in each value, where the result may have lost digits. */
  noise?: number;
  /** How much of the method's own error the difference may reach. */
  share?: number;
  /** The relative difference that no run may pass, however large the method's error. */
  ceiling?: number;
}

const f32Rounding = 5e-5;

/** Allows for codes that flip at a rounding boundary. An independent quantizer would give about 1.4. */
const defaultShare = 0.4;

/** One run's tolerance over that of the whole output, as its error varies more. */
const runAllowance = 6;

/** How far the scale of an output may be from 1, beyond what chance explains. */
const scaleLimit = 0.02;
const standardErrors = 5;

/**
 * The standard error of the fitted scale `1 + excess`, from its residuals. Those of one run may be
 * correlated, so it is the larger of the estimates by value and clustered by run.
 */
function standardErrorOf(comparison: Comparison, excess: number, width: number): number {
  const { actual, expected, exact = expected } = comparison;
  let [byValue, byRun, overlap] = [0, 0, 0];
  for (let start = 0; start < expected.length; start += width) {
    let total = 0;
    for (let i = start; i < Math.min(start + width, expected.length); i++) {
      const term = (actual[i] - (1 + excess) * expected[i]) * exact[i];
      total += term;
      byValue += term * term;
      overlap += expected[i] * exact[i];
    }
    byRun += total * total;
  }
  return Math.sqrt(Math.max(byValue, byRun)) / Math.abs(overlap);
}

/** Why `actual` is wrong, or undefined if it is right. */
export function compare(comparison: Comparison): string | undefined {
  const { label, actual, expected, exact = expected, width = 64 } = comparison;
  const { slack = 0, noise = 0, share = defaultShare, ceiling } = comparison;
  const { where = (index) => `the values from ${index * width}` } = comparison;
  const { length } = expected;
  if (actual.length !== length) return `${label} has ${actual.length} values, not ${length}`;
  const runs = Math.ceil(length / width);
  const [faults, errors, sizes] = [0, 0, 0].map(() => new Float64Array(runs));
  // Both are projections on the exact result, with which rounding errors are uncorrelated.
  let [drift, overlap] = [0, 0];
  for (let run = 0; run < runs; run++) {
    let [fault, error, size] = [0, 0, 0];
    for (let i = run * width, end = Math.min(i + width, length); i < end; i++) {
      fault += (actual[i] - expected[i]) * (actual[i] - expected[i]);
      error += (expected[i] - exact[i]) * (expected[i] - exact[i]);
      size += expected[i] * expected[i];
      drift += (actual[i] - expected[i]) * exact[i];
      overlap += expected[i] * exact[i];
    }
    if (!Number.isFinite(fault)) return `${label} has NaN or infinity in ${where(run)}`;
    faults[run] = fault;
    errors[run] = error;
    sizes[run] = size;
  }
  const [fault, error, size] = [faults, errors, sizes].map(
    (squares) => squares.reduce((total, square) => total + square) / runs,
  );
  const roundingOf = (size: number) =>
    (f32Rounding + slack) * Math.sqrt(size) + noise * Math.sqrt(width);
  const describe = (place: string, fault: number, limit: number, size: number) => {
    const relative = (value: number) => (value / Math.sqrt(size || 1)).toExponential(1);
    return `${label} is off by ${relative(Math.sqrt(fault))} ${place}; the limit is ${relative(limit)}`;
  };
  for (let run = 0; run < runs; run++) {
    const runSize = Math.max(size, sizes[run]);
    const ofMethod = runAllowance * share * Math.sqrt(Math.max(error, errors[run]));
    const most = ceiling === undefined ? Infinity : ceiling * Math.sqrt(runSize);
    const limit = Math.min(ofMethod, most) + runAllowance * roundingOf(runSize);
    if (Math.sqrt(faults[run]) > limit)
      return describe(`in ${where(run)}`, faults[run], limit, runSize);
  }
  const limit = share * Math.sqrt(error) + roundingOf(size);
  if (Math.sqrt(fault) > limit) return describe('overall', fault, limit, size);
  const excess = overlap === 0 ? 0 : drift / overlap;
  const beyond = Math.abs(excess) - scaleLimit - roundingOf(size) / Math.sqrt(size);
  return beyond > 0 && beyond > standardErrors * standardErrorOf(comparison, excess, width)
    ? `${label} is off by a factor of ${(1 + excess).toPrecision(3)}`
    : undefined;
}

export function rootMeanSquare(values: Numbers): number {
  let squares = 0;
  for (let i = 0; i < values.length; i++) squares += values[i] * values[i];
  return Math.sqrt(squares / values.length);
}
