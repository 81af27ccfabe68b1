import type { SmmfStepSpec } from '@lowbit/core';
import { Place, type Plan } from '../plan.ts';
import { reduceTensors } from './program.ts';

const [tileRows, tileCols] = [16, 256];

export function smmfStep(plan: Plan, spec: SmmfStepSpec): void {
  const { rows, cols, firstMoment } = spec;
  const safeguards = firstMoment && (spec.safeguards ?? false);
  const [down, across] = [Math.ceil(rows / tileRows), Math.ceil(cols / tileCols)];
  const moments = firstMoment ? ['v', 'm'] : ['v'];
  const scratchOf = (floats: number) => moments.map(() => plan.scratch(4 * floats));
  const operandsOf = (ending: string) => moments.map((moment) => new Place(moment + ending));
  const [ofTileRows, ofTileCols] = [across * rows, down * cols].map(scratchOf);
  const [[vRowSums, mRowSums], [vColSums, mColSums]] = [ofTileRows, ofTileCols];
  const args = { rows, cols, tileRows, vRowSums, mRowSums, vColSums, mColSums };
  plan.launch(
    'smmfStep',
    { threads: 32 * down * across },
    { ...args, safeguards, rootCorrection: 0, ...(!safeguards && { slope: 0 }) },
  );

  // The reduce kernel knows no gate, so it writes to scratch memory.
  const [rowSums, colSums, totals] = [rows, cols, 1].map(scratchOf);
  reduceTensors(plan, [1, across, rows], ofTileRows, rowSums);
  reduceTensors(plan, [1, down, cols], ofTileCols, colSums);
  reduceTensors(plan, [1, cols, 1], colSums, totals);
  const factors = { rowFactors: operandsOf('Rows'), colFactors: operandsOf('Cols') };
  plan.launch(
    'storeFactors',
    { threads: Math.max(rows, cols) },
    { ...factors, rowSums, colSums, totals, rows, cols },
  );
}
