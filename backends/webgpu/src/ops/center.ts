import { type Planner, type Step, strips } from '../step.ts';
import stripsSource from '../wgsl/strips.wgsl?raw';
import source from './center.wgsl?raw';

const sources = [stripsSource, source];

/** Sums bands of rows, then bands of those sums, in a fixed order, until one row is left. */
export const center: Planner<'center'> = ({ batch, rows, cols }) => {
  const steps: Step[] = [];
  let sums = 'x';
  for (let left = rows; left > 1;) {
    const { bands, ...geometry } = strips(batch, left, cols);
    const next = `sums${steps.length}`;
    steps.push({
      ...geometry,
      sources,
      entry: 'sumBands',
      bind: { x: sums, y: next },
      scratch: { [next]: 4 * batch * bands * cols },
    });
    [sums, left] = [next, bands];
  }
  return [...steps, { ...strips(batch, rows, cols), sources, entry: 'subtract', bind: { sums } }];
};
