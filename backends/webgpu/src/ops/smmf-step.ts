import { inQuads, type Planner, type Step, workgroupsFor } from '../step.ts';
import { withGate } from './optimizer-gate.ts';
import bounded from './optimizer/bounded.wgsl?raw';
import source from './smmf-step.wgsl?raw';

const tile = 128;

export const smmfStep: Planner<'smmf-step'> = ({
  rows,
  cols,
  firstMoment,
  gated,
  safeguards = false,
}) => {
  const [down, across] = [Math.ceil(rows / tile), Math.ceil(cols / tile)];
  const shared = {
    sources: [bounded, source],
    constants: { TILE: tile, SAFEGUARDS: safeguards && firstMoment },
    params: { rows, cols, firstMoment },
  };
  const steps: Step[] = [
    {
      ...shared,
      entry: 'update',
      constants: { ...shared.constants, ALIGNED: inQuads(cols) },
      scratch: { partial: 8 * (across * rows + down * cols) },
      workgroups: down * across,
    },
    { ...shared, entry: 'addTiles', workgroups: workgroupsFor(Math.max(rows, cols)) },
    { ...shared, entry: 'divideColumns', workgroups: 1 },
  ];
  return steps.flatMap((step) => withGate({ gated }, step));
};
