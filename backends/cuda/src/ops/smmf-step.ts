import type { SmmfStepSpec } from '@lowbit/core';
import { Place, type Plan } from '../plan.ts';
import { reduceTensors } from './program.ts';

const [tileRows, tileCols] = [16, 256];

export function smmfStep(plan: Plan, { rows, cols, firstMoment }: SmmfStepSpec): void {
  const [down, across] = [Math.ceil(rows / tileRows), Math.ceil(cols / tileCols)];
  const moments = firstMoment ? ['v', 'm'] : ['v'];
  const scratchOf = (floats: number) => moments.map(() => plan.scratch(4 * floats));
  const operandsOf = (ending: string) => moments.map((moment) => new Place(moment + ending));
  const [rowSums, colSums, totals] = [across * rows, down * cols, 1].map(scratchOf);
  const [[vRowSums, mRowSums], [vColSums, mColSums]] = [rowSums, colSums];
  const args = { rows, cols, tileRows, vRowSums, mRowSums, vColSums, mColSums };
  plan.launch('smmfStep', { threads: 32 * down * across }, args);

  const factors = operandsOf('Cols');
  reduceTensors(plan, [1, across, rows], rowSums, operandsOf('Rows'));
  reduceTensors(plan, [1, down, cols], colSums, factors);
  reduceTensors(plan, [1, cols, 1], factors, totals);
  plan.launch('normalizeFactors', { threads: cols }, { factors, totals, cols });
}
