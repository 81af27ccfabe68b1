import {
  bitsOf,
  type CodeFormat,
  codeType,
  groupCount,
  type GroupLayout,
  type QuantizeSpec,
  type SpecOf,
} from '@lowbit/core';
import {
  codeTables,
  defaultLanes,
  inQuads,
  type Planner,
  type Step,
  strips,
  unbound,
  workgroupsFor,
} from '../step.ts';
import random from '../wgsl/random.wgsl?raw';
import stripsSource from '../wgsl/strips.wgsl?raw';
import tablesSource from '../wgsl/tables.wgsl?raw';
import dequantizeSource from './dequantize.wgsl?raw';
import groups from './groups.wgsl?raw';
import measureSource from './measure.wgsl?raw';
import quantizeSource from './quantize.wgsl?raw';
import symmetric from './symmetric.wgsl?raw';

/** The most elements that one workgroup measures: few enough to be in its cache for encoding. */
const maxPiece = 16_384;

function layoutOf(layout: GroupLayout, format: CodeFormat) {
  const { batch, rows, cols, group } = layout;
  const run = group === 'column' ? 0 : group;
  const length = batch * rows * cols;
  return {
    run,
    length,
    constants: { ALIGNED: inQuads(cols, run), KIND: format.kind.toUpperCase() },
    params: { batch, rows, cols, run, length },
    tables: format.kind === 'table' ? codeTables(format.bits, format.table) : undefined,
  };
}

/** Runs are cut into pieces, and a team of lanes measures each, about four quads to a lane. */
function teamsOf(spec: QuantizeSpec, run: number) {
  const piece = Math.min(run, maxPiece);
  const team = Math.min(defaultLanes, 2 ** Math.ceil(Math.log2(Math.ceil(piece / 16))));
  const pieces = Math.ceil(run / piece);
  return { piece, pieces, team, workgroups: workgroupsFor(groupCount(spec) * pieces * team) };
}

function quantizerOf(spec: QuantizeSpec) {
  const { batch, rows, cols, format, rounding } = spec;
  const { run, length, ...layout } = layoutOf(spec, format);
  const codeBits = bitsOf(codeType(format));
  const perWord = 32 / codeBits;
  const count = groupCount(spec);
  const columns = strips(batch, rows, cols);
  const { workgroups, ...teams } =
    run > 0 ? teamsOf(spec, run) : { workgroups: columns.workgroups };
  const stochastic = rounding === 'stochastic';
  const step = (entry: string, size: number): Step => ({
    sources: [stripsSource, groups, tablesSource, random, symmetric, measureSource, quantizeSource],
    entry,
    constants: {
      ...columns.constants,
      ...layout.constants,
      TABLE_WORDS: layout.tables ? 512 : 1,
    },
    params: { ...layout.params, ...teams, groups: count, bits: format.bits, codeBits, stochastic },
    tables: layout.tables,
    workgroups: size,
  });
  return { step, run, length, perWord, count, workgroups };
}

export const quantize: Planner<'quantize'> = (spec) => {
  const { cols } = spec;
  const { step, run, length, perWord, count, workgroups } = quantizerOf(spec);
  // One pass is enough if a team has a whole group, and no word holds codes of two groups.
  const ownWords =
    count === 1 || (run % perWord === 0 && (cols % perWord === 0 || length === cols));
  if (run > 0 && run <= maxPiece && ownWords) return [step('quantizeRuns', workgroups)];
  return [
    {
      ...step(run > 0 ? 'measureRuns' : 'measureColumns', workgroups),
      scratch: { highs: 4 * count, lows: 4 * count },
      zeroed: true,
    },
    step('writeScales', workgroupsFor(count)),
    { ...step('encode', workgroupsFor(length, perWord)), bind: { lowKeys: 'lows', lows: unbound } },
  ];
};

/** The last step alone, for symmetric codes whose scales are known. */
export function encodingStep(spec: QuantizeSpec, bind: Record<'codes' | 'scales', string>): Step {
  const { step, length, perWord } = quantizerOf(spec);
  return { ...step('encode', workgroupsFor(length, perWord)), bind, absent: ['lowKeys'] };
}

export function dequantize(spec: SpecOf<'dequantize'>): Step[] {
  const { length, constants, params, tables } = layoutOf(spec, spec.format);
  return [
    {
      sources: [dequantizeSource, groups],
      constants: { ...constants, CODE_BITS: bitsOf(codeType(spec.format)) },
      params,
      tables,
      workgroups: workgroupsFor(length, 4),
    },
  ];
}
