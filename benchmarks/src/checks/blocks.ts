// A coarse method's own error is so large that `compare` alone would pass a block that was never
// written. This catches one: at any bit width, rounding leaves most of a block near its expected values.
import { compare, type Comparison, rootMeanSquare } from './compare.ts';

export interface BlockComparison extends Omit<Comparison, 'exact' | 'share' | 'width' | 'where'> {
  /** The index of the first value in the whole output. Default 0. */
  offset?: number;
  /**
   * Rows of this width may differ as a whole: another row was sampled, or a ReLU
   * flipped. A block is then wrong only if some other block of its row matches.
   */
  rowWidth?: number;
}

/** Any 64 consecutive values cover one block whole. */
const blockWidth = 32;

/** A block's tolerance, relative to the RMS. Zeros in place of normal values give 0.72. */
const ceiling = 0.4;

/** A block matches if its error is under this share of the suspect block's. */
const matchRatio = 0.25;

/** Says which block is far off, or gives undefined if none is. */
export function blockFault(comparison: BlockComparison): string | undefined {
  const { label, actual, expected, rowWidth, offset = 0, slack = 0, noise = 0 } = comparison;
  const rms = rootMeanSquare(expected);
  /** Each difference is clipped to `size`, so that a few flipped codes weigh little. */
  const distance = (start: number, end: number, size: number) => {
    let squares = 0;
    for (let i = start; i < end; i++)
      squares += Math.min((actual[i] - expected[i]) ** 2, size * size);
    return Math.sqrt(squares / blockWidth);
  };
  const hasMatchingBlock = (start: number, end: number, size: number, fault: number) => {
    for (let from = start; from + blockWidth <= end; from += blockWidth) {
      if (distance(from, from + blockWidth, size) < matchRatio * fault) return true;
    }
    return false;
  };
  const width = rowWidth ?? expected.length;
  for (let row = 0; row < expected.length; row += width) {
    for (let start = row; start < row + width; start += blockWidth) {
      const end = Math.min(start + blockWidth, row + width);
      let [faultSquares, squares] = [0, 0];
      for (let i = start; i < end; i++) {
        faultSquares += (actual[i] - expected[i]) * (actual[i] - expected[i]);
        squares += expected[i] * expected[i];
      }
      const size = Math.max(rms, Math.sqrt(squares / (end - start)));
      const limit = (ceiling + slack) * size + 2 * noise;
      if (!Number.isFinite(faultSquares))
        return `${label} has NaN or infinity in the values from ${offset + start}`;
      if (faultSquares <= limit * limit * blockWidth) continue;
      const fault = distance(start, end, size);
      if (fault <= limit || (rowWidth && !hasMatchingBlock(row, row + width, size, fault)))
        continue;
      const relative = (value: number) => (value / size).toExponential(1);
      return `${label} is off by ${relative(fault)} in the values from ${offset + start}; the limit is ${relative(limit)}`;
    }
  }
  return undefined;
}

/** {@link compare} and {@link blockFault}, for an output of which every value is known. */
export function compareWhole(comparison: Comparison & BlockComparison): string | undefined {
  return compare(comparison) ?? blockFault(comparison);
}
