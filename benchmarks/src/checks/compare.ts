// One rule judges every workload: an output must be far nearer to what the reference gets with the
// same method than that is to exact arithmetic. So a limit is as tight as the method is precise,
// and another method's answer fails even when it is the more accurate one.

type Numbers = ArrayLike<number>;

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
}

const f32Rounding = 5e-5;

/** Enough for codes that flip at a rounding boundary. Another quantizer's errors give about 1.4. */
const defaultShare = 0.4;

/** How much further than the whole one run may be off, as its error varies more. */
const runAllowance = 6;

/** Why `actual` is wrong, or undefined if it is right. */
export function compare(comparison: Comparison): string | undefined {
  const { label, actual, expected, exact = expected, width = 64 } = comparison;
  const { slack = 0, noise = 0, share = defaultShare } = comparison;
  const { where = (index) => `the values from ${index * width}` } = comparison;
  const { length } = expected;
  if (actual.length !== length) return `${label} has ${actual.length} values, not ${length}`;
  const runs = Math.ceil(length / width);
  const [faults, errors, sizes] = [0, 0, 0].map(() => new Float64Array(runs));
  for (let run = 0; run < runs; run++) {
    let [fault, error, size] = [0, 0, 0];
    for (let i = run * width, end = Math.min(i + width, length); i < end; i++) {
      fault += (actual[i] - expected[i]) * (actual[i] - expected[i]);
      error += (expected[i] - exact[i]) * (expected[i] - exact[i]);
      size += expected[i] * expected[i];
    }
    if (!Number.isFinite(fault)) return `${label} has NaN or infinity in ${where(run)}`;
    faults[run] = fault;
    errors[run] = error;
    sizes[run] = size;
  }
  const [fault, error, size] = [faults, errors, sizes].map(
    (squares) => squares.reduce((total, square) => total + square) / runs,
  );
  const limitOf = (error: number, size: number) =>
    share * Math.sqrt(error) + (f32Rounding + slack) * Math.sqrt(size) + noise * Math.sqrt(width);
  const describe = (place: string, fault: number, limit: number, size: number) => {
    const relative = (value: number) => (value / Math.sqrt(size || 1)).toExponential(1);
    return `${label} is off by ${relative(Math.sqrt(fault))} ${place}; the limit is ${relative(limit)}`;
  };
  for (let run = 0; run < runs; run++) {
    const runSize = Math.max(size, sizes[run]);
    const limit = runAllowance * limitOf(Math.max(error, errors[run]), runSize);
    if (Math.sqrt(faults[run]) > limit)
      return describe(`in ${where(run)}`, faults[run], limit, runSize);
  }
  const limit = limitOf(error, size);
  return Math.sqrt(fault) > limit ? describe('overall', fault, limit, size) : undefined;
}

export function rootMeanSquare(values: Numbers): number {
  let squares = 0;
  for (let i = 0; i < values.length; i++) squares += values[i] * values[i];
  return Math.sqrt(squares / values.length);
}
