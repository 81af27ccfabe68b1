import { type Encoder, type Field, needs } from '../call.ts';

/** One thread sums a row, in f32. */
const longestNorm = 2 ** 16;

function norm(rows: number, cols: number, ...rest: string[]): Field[] {
  needs(cols <= longestNorm, `rows of at most ${longestNorm}`);
  return [rows, cols, 'x', 'weight', 'rstd', ...rest];
}

export const rmsNorm: Encoder<'rms-norm'> = ({ rows, cols }) => norm(rows, cols, 'y', 'eps');

export const rmsNormBackward: Encoder<'rms-norm-backward'> = ({ rows, cols }) =>
  norm(rows, cols, 'dy', 'dx', 'dweight');

export const swiglu: Encoder<'swiglu'> = ({ length }) => [length, 'x', 'up', 'y'];

export const swigluBackward: Encoder<'swiglu-backward'> = ({ length }) => [
  length,
  ...['x', 'up', 'dy', 'dx', 'dup'],
];

export const crossEntropy: Encoder<'cross-entropy'> = ({ rows, classes, gradient }) => [
  ...[rows, classes, gradient],
  ...['x', 'labels', 'losses'],
];
