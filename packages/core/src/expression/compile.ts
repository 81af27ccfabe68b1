// From a formula to the spec of a kernel. Each formula comes here once.
import { settled } from '../data-cache.ts';
import type { DType } from '../dtype.ts';
import { badInput } from '../errors.ts';
import {
  type Instruction,
  type MapSpec,
  type Program,
  programLimits,
  type ReduceSpec,
  type Source,
} from '../ops/index.ts';
import { paddedFront } from '../shape.ts';
import { type Formula, type Step, tooLarge } from './trace.ts';

export type Reduction = ReduceSpec['outputs'][number]['kind'];

export type MapRequest = readonly [
  formula: Formula,
  shape: readonly number[],
  /** A target is the type of a new tensor, or the number of an input. */
  outputs: readonly (readonly [step: number, target: DType | number])[],
];

export type ReduceRequest = readonly [
  formula: Formula,
  shape: readonly number[],
  outputs: readonly (readonly [step: number, kind: Reduction])[],
  /** Some have a size above 1. */
  axes: readonly number[],
];

/** Gives each operation the first register whose value is no longer needed. */
function allocate(steps: readonly Step[], results: readonly number[]) {
  const lastUse = steps.map((_, step) => (results.includes(step) ? Infinity : step));
  for (const [step, [kind, ...taken]] of steps.entries()) {
    if (kind === 'x' || kind === 'c') continue;
    for (const earlier of taken) lastUse[earlier] = Math.max(lastUse[earlier], step);
  }
  const busyUntil = new Array<number>(programLimits.registers).fill(0);
  const instructions: Instruction[] = [];
  const sources: Source[] = [];
  for (const [step, [kind, ...numbers]] of steps.entries()) {
    if (kind === 'x' || kind === 'c') {
      sources.push(`${kind}${numbers[0]}`);
      continue;
    }
    const register = busyUntil.findIndex((until) => until <= step);
    if (register < 0) throw tooLarge(programLimits.registers, 'values at once');
    busyUntil[register] = lastUse[step];
    instructions.push([kind, register, ...numbers.map((earlier) => sources[earlier])]);
    sources.push(`r${register}`);
  }
  return { instructions, sources };
}

/**
 * The program over `shape`, with neighbouring axes merged where every input, and `reduced`, treats
 * them alike. `merged` lists the axes of `shape` that each of the program's axes stands for.
 */
function programOf(
  [steps, inputs]: Formula,
  shape: readonly number[],
  results: readonly number[],
  reduced: readonly number[] = [],
): { program: Program; sources: Source[]; merged: number[][] } {
  const padded = inputs.map(([, sizes]) => paddedFront(sizes, shape.length, 1));
  const groups: number[][] = [];
  let previous: string | undefined;
  for (const [axis, size] of shape.entries()) {
    if (size === 1) continue;
    const pattern = [reduced.includes(axis), ...padded.map((sizes) => sizes[axis] > 1)].join();
    if (pattern === previous) groups[groups.length - 1].push(axis);
    else groups.push([axis]);
    previous = pattern;
  }
  if (groups.length > programLimits.axes) {
    throw badInput(
      `the tensors of one expression can repeat along ${programLimits.axes} runs of axes at most`,
    );
  }
  const merged = paddedFront(groups, programLimits.axes, []);
  const { instructions, sources } = allocate(steps, results);
  const program = {
    shape: merged.map((axes) => axes.reduce((size, axis) => size * shape[axis], 1)),
    inputs: inputs.map(([dtype], index) => ({
      dtype,
      axes: merged.map((axes) => axes.length > 0 && padded[index][axes[0]] > 1),
    })),
    constants: steps.filter(([kind]) => kind === 'c').length,
    instructions,
  };
  return { program, sources, merged };
}

function checkTensorCount(count: number): void {
  if (count > programLimits.tensors) throw tooLarge(programLimits.tensors, 'tensors');
}

export function compileMap([formula, shape, outputs]: MapRequest): MapSpec {
  const [, inputs] = formula;
  checkTensorCount(
    inputs.length + outputs.filter(([, target]) => typeof target === 'string').length,
  );
  const { program, sources } = programOf(
    formula,
    shape,
    outputs.map(([step]) => step),
  );
  return settled({
    op: 'map',
    ...program,
    outputs: outputs.map(([step, target]) =>
      typeof target === 'number'
        ? { source: sources[step], dtype: inputs[target][0], into: target }
        : { source: sources[step], dtype: target },
    ),
  });
}

/** A kernel reduces one run of axes. The longest goes first, and leaves little for the others. */
export function compileReduce([formula, shape, outputs, axes]: ReduceRequest) {
  const [, inputs] = formula;
  checkTensorCount(inputs.length + outputs.length);
  const { program, sources, merged } = programOf(
    formula,
    shape,
    outputs.map(([step]) => step),
    axes,
  );
  const runs = [...merged.keys()].filter((axis) => axes.includes(merged[axis][0]));
  const axis = runs.reduce((best, run) => (program.shape[run] >= program.shape[best] ? run : best));
  return {
    spec: settled<ReduceSpec>({
      op: 'reduce',
      ...program,
      axis,
      outputs: outputs.map(([step, kind]) => ({ source: sources[step], kind })),
    }),
    resultShape: shape.map((size, index) => (merged[axis].includes(index) ? 1 : size)),
    complete: runs.length === 1,
  };
}
