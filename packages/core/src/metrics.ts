import { checkArguments, checkNumbers } from './arguments.ts';
import { badInput } from './errors.ts';

/** How far some values are from the exact ones, as `errorMetrics` measures it. */
export interface ErrorMetrics {
  cosine: number;
  /** Sum of absolute errors over the sum of absolute exact values. */
  relativeL1: number;
  relativeL2: number;
  rmse: number;
}

/** How far `actual` is from `exact`. A non-finite value on either side gives non-finite metrics. */
export function errorMetrics(actual: ArrayLike<number>, exact: ArrayLike<number>): ErrorMetrics {
  checkArguments('errorMetrics(actual, exact)', arguments, 2);
  checkNumbers('actual', actual);
  checkNumbers('exact', exact);
  if (actual.length !== exact.length) {
    throw badInput(`cannot compare ${actual.length} values with ${exact.length}`);
  }
  let [dot, actualSquares, exactSquares, exactAbs, errorSquares, errorAbs] = [0, 0, 0, 0, 0, 0];
  for (let i = 0; i < exact.length; i++) {
    const error = actual[i] - exact[i];
    dot += actual[i] * exact[i];
    actualSquares += actual[i] * actual[i];
    exactSquares += exact[i] * exact[i];
    exactAbs += Math.abs(exact[i]);
    errorSquares += error * error;
    errorAbs += Math.abs(error);
  }
  if (errorAbs === 0) return { cosine: 1, relativeL1: 0, relativeL2: 0, rmse: 0 };
  return {
    cosine: dot === 0 ? 0 : dot / Math.sqrt(actualSquares * exactSquares),
    relativeL1: errorAbs / exactAbs,
    relativeL2: Math.sqrt(errorSquares / exactSquares),
    rmse: Math.sqrt(errorSquares / exact.length),
  };
}
