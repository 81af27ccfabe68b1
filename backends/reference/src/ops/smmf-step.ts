import { type Scalars, smallestScale, type SmmfStepSpec } from '@lowbit/core';
import { type Arrays, tabulate } from '../arrays.ts';
import { bounded } from './optimizer-step.ts';

/** The rank-1 factors of a non-negative matrix, which keep its row and column sums. */
function factorize(
  values: ArrayLike<number>,
  cols: number,
): [rows: Float32Array, cols: Float32Array] {
  const [rowSums, colSums] = [new Float64Array(values.length / cols), new Float64Array(cols)];
  for (let i = 0; i < values.length; i++) {
    rowSums[Math.floor(i / cols)] += values[i];
    colSums[i % cols] += values[i];
  }
  const total = colSums.reduce((sum, value) => sum + value);
  return [
    Float32Array.from(rowSums),
    tabulate(cols, (j) => (total < smallestScale ? 0 : colSums[j] / total)),
  ];
}

export function smmfStep(
  { cols, firstMoment, safeguards }: SmmfStepSpec,
  inputs: Arrays,
  s: Scalars,
): Arrays {
  const { param, grad, signs } = inputs;
  const old = (moment: string, i: number) =>
    inputs[`${moment}Rows`][Math.floor(i / cols)] * inputs[`${moment}Cols`][i % cols];
  const g = tabulate(param.length, (i) => grad[i] + s.coupledDecay * param[i]);
  const m = firstMoment
    ? g.map((gi, i) => s.beta1 * (signs[i] ? 1 : -1) * old('m', i) + s.gain1 * gi)
    : g;
  const v = g.map((gi, i) => s.beta2 * old('v', i) + s.gain2 * gi * gi);
  const [mRows, mCols] = factorize(m.map(Math.abs), cols);
  const [vRows, vCols] = factorize(v, cols);
  const safe = safeguards && firstMoment;
  const direction = (i: number) =>
    safe && g[i] === 0 ? 0 : bounded(m[i], Math.sqrt(v[i]) + s.eps, safe ? s.slope : 0);
  return {
    param: tabulate(param.length, (i) => s.decay * param[i] - s.stepSize * direction(i)),
    ...(firstMoment && { signs: m.map((mi) => (mi > 0 ? 1 : 0)), mRows, mCols }),
    vRows,
    vCols,
  };
}
