// The orthonormal DCT-II in O(n log n), as the stages of a fast Fourier transform. A complex element
// is two rows, the real part first.
import { applyOnHost, type SparseMatrix, type SparseRow } from './sparse.ts';

type Term = readonly [column: number, size: number, angle: number];

interface Ends {
  realInput?: boolean;
  /** Keeps only the real part of the result. */
  realOutput?: boolean;
}

/** The sine of a multiple of pi is not quite 0 in floats. */
const negligible = 1e-12;

function complexStage(
  [rows, columns]: readonly number[],
  termsOf: (row: number) => Term[],
  { realInput = false, realOutput = false }: Ends = {},
): SparseMatrix {
  const part = (terms: Term[], turn: number): SparseRow =>
    terms.flatMap(([column, size, angle]) => {
      const [cos, sin] = [Math.cos(angle + turn), Math.sin(angle + turn)];
      const factors = realInput ? [cos] : [cos, -sin];
      return factors
        .map((factor, index) => [factors.length * column + index, factor] as const)
        .filter(([, factor]) => Math.abs(factor) > negligible)
        .map(([index, factor]) => [index, size * factor] as const);
    });
  const turns = realOutput ? [0] : [0, -Math.PI / 2];
  return {
    columns: realInput ? columns : 2 * columns,
    rows: Array.from({ length: rows }, (_, row) => termsOf(row)).flatMap((terms) =>
      turns.map((turn) => part(terms, turn)),
    ),
  };
}

/** Stockham's FFT of a power of two, unscaled. `sign` is -1 forwards and 1 backwards. */
function fourierStages(length: number, sign: number): SparseMatrix[] {
  const stages = [];
  for (let done = 1; done < length; done *= 4) {
    const radix = Math.min(4, length / done);
    const span = done * radix;
    const termsOf = (row: number) =>
      Array.from({ length: radix }, (_, term): Term => {
        const column = Math.floor(row / span) * done + (row % done) + (term * length) / radix;
        return [column, 1, (sign * 2 * Math.PI * term * (row % span)) / span];
      });
    stages.push(complexStage([length, length], termsOf));
  }
  return stages;
}

/** The last stage: the twiddle factors of `angleOf`, and the orthonormal scaling. */
function twiddleStage(
  length: number,
  columns: number,
  angleOf: (k: number) => number,
): SparseMatrix {
  const termsOf = (k: number): Term[] => [
    [k, Math.sqrt((k === 0 ? 1 : 2) / length), angleOf(k) - (Math.PI * k) / (2 * length)],
  ];
  return complexStage([length, columns], termsOf, { realOutput: true });
}

/** Makhoul's method: one FFT of the even elements followed by the odd ones backwards. */
function powerOfTwoStages(length: number): SparseMatrix[] {
  const source = (row: number) => (2 * row < length ? 2 * row : 2 * (length - row) - 1);
  return [
    complexStage([length, length], (row) => [[source(row), 1, 0]], { realInput: true }),
    ...fourierStages(length, -1),
    twiddleStage(length, length, () => 0),
  ];
}

/** Bluestein's method: the transform is a convolution with a chirp, done by two longer FFTs. */
function bluesteinStages(length: number): SparseMatrix[] {
  const size = 2 ** Math.ceil(Math.log2(2 * length - 1));
  const chirp = (n: number) => (Math.PI * ((n * n) % (4 * length))) / (2 * length);
  const forward = fourierStages(size, -1);
  const kernel = Array.from({ length: size }, (_, n) => chirp(Math.min(n, size - n)));
  const spectrum = applyOnHost(
    forward,
    kernel.flatMap((angle) => [Math.cos(angle), Math.sin(angle)]),
  );
  const filter = (k: number): Term[] => {
    const [real, imaginary] = [spectrum[2 * k], spectrum[2 * k + 1]];
    return [[k, Math.hypot(real, imaginary) / size, Math.atan2(imaginary, real)]];
  };
  const padded = (n: number): Term[] => (n < length ? [[n, 1, -chirp(n)]] : []);
  return [
    complexStage([size, length], padded, { realInput: true }),
    ...forward,
    complexStage([size, size], filter),
    ...fourierStages(size, 1),
    twiddleStage(length, size, (k) => -chirp(k)),
  ];
}

export function dctStages(length: number): SparseMatrix[] {
  return Number.isInteger(Math.log2(length)) ? powerOfTwoStages(length) : bluesteinStages(length);
}
