import type {
  CrossEntropySpec,
  RmsNormBackwardSpec,
  RmsNormSpec,
  RopeSpec,
  SwigluBackwardSpec,
  SwigluSpec,
} from '@lowbit/core';
import { roundUp } from '@lowbit/core';
import { octets, Place, type Plan, teamOf } from '../plan.ts';
import { sumColumns } from './center.ts';

/** Launches a kernel built on `RowTeam`, with a thread for each eight columns as far as they go. */
function launchOnRows(plan: Plan, kernel: string, rows: number, cols: number, args: object): void {
  const wanted = Math.ceil(cols / 8);
  const team = wanted <= 32 ? teamOf(wanted) : Math.min(1024, roundUp(wanted, 32));
  const grid = { threads: rows * team, blockThreads: team > 32 ? team : 256 };
  plan.launch(kernel, grid, { ...args, team });
}

export function rmsNorm(plan: Plan, spec: RmsNormSpec): void {
  launchOnRows(plan, 'rmsNorm', spec.rows, spec.cols, spec);
}

export function rmsNormBackward(plan: Plan, { rows, cols }: RmsNormBackwardSpec): void {
  const bands = Math.ceil(rows / 8);
  const bandSums = plan.scratch(4 * bands * cols);
  plan.launch('rmsNormBackward', { blocks: bands }, { rows, cols, bandSums });
  sumColumns(plan, new Place('dweight'), bandSums, bands, cols);
}

export function rope(plan: Plan, spec: RopeSpec): void {
  const { outer, tokens, dim, rotaryDim, pairs, inverse } = spec;
  const [length, inHalves] = [outer * tokens * dim, pairs === 'halves'];
  const inQuads = dim % 4 === 0 && rotaryDim % (inHalves ? 8 : 4) === 0;
  const args = { ...spec, length, inHalves, inQuads, sign: inverse ? -1 : 1 };
  plan.launch('rope', { threads: length / (inQuads ? 4 : 1) }, args);
}

export function swiglu(plan: Plan, { op, length }: SwigluSpec | SwigluBackwardSpec): void {
  plan.launch(op === 'swiglu' ? op : 'swigluBackward', octets(length), { length });
}

export function crossEntropy(plan: Plan, spec: CrossEntropySpec): void {
  launchOnRows(plan, 'crossEntropy', spec.rows, spec.classes, spec);
}
