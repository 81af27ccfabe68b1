import { gateLength } from '@lowbit/core';
import { inQuads, type Planner, type Step, workgroupsFor } from '../step.ts';
import bounded from './optimizer/bounded.wgsl?raw';
import gateSlots from './optimizer/gate-slots.wgsl?raw';
import noGate from './optimizer/no-gate.wgsl?raw';
import smmfGate from './optimizer/smmf-gate.wgsl?raw';
import placeGate from './optimizer/smmf-place-gate.wgsl?raw';
import source from './smmf-step.wgsl?raw';

const tile = 128;

export const smmfStep: Planner<'smmf-step'> = (spec) => {
  const { rows, cols, firstMoment, gated, safeguards = false } = spec;
  const [down, across] = [Math.ceil(rows / tile), Math.ceil(cols / tile)];
  const gateAt = across * rows + down * cols;
  const scratch = { partial: 8 * gateAt + 4 * gateLength };
  const shared = {
    sources: [gateSlots, gated ? smmfGate : noGate, bounded, source],
    constants: { TILE: tile, SAFEGUARDS: safeguards && firstMoment },
    params: { rows, cols, firstMoment, gateAt },
  };
  const placing: Step = {
    sources: [placeGate],
    params: { gateAt },
    lanes: gateLength / 2,
    scratch,
    workgroups: 1,
  };
  return [
    ...(gated ? [placing] : []),
    {
      ...shared,
      entry: 'update',
      constants: { ...shared.constants, ALIGNED: inQuads(cols) },
      scratch: gated ? {} : scratch,
      workgroups: down * across,
    },
    { ...shared, entry: 'addTiles', workgroups: workgroupsFor(Math.max(rows, cols)) },
    { ...shared, entry: 'divideColumns', workgroups: 1 },
  ];
};
