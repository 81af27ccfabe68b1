import { bitsOf, type DType, elementCount, type Program, type ReduceSpec } from '@lowbit/core';
import {
  defaultLanes,
  inQuads,
  loadWork,
  type Planner,
  powerOfTwoFrom,
  type Step,
  workgroupsFor,
} from '../step.ts';
import halves from '../wgsl/halves.wgsl?raw';
import random from '../wgsl/random.wgsl?raw';
import {
  coverage,
  programParams,
  programSource,
  reductionSource,
  squeezed,
} from './program/generate.ts';
import mapSource from './program/map.wgsl?raw';
import operands from './program/operands.wgsl?raw';
import operations from './program/operations.wgsl?raw';
import reduceSource from './program/reduce.wgsl?raw';

const shared = [halves, random, operations, operands];

/** The most quads that one lane of a reduction takes in a row, and the fewest that are worth a lane. */
const maxSteps = 32;
const minSteps = 8;
/** Lanes that read side by side across the axis: enough for whole cache lines. */
const quadsAbreast = 16;

/** The `laneWork` of a program on four elements. An instruction may be as long as `exp`. */
function quadWork({ inputs, instructions }: Program): number {
  return inputs.length * loadWork + 4 * 8 * instructions.length;
}

/** The fewest elements that fill whole words. */
function wordRun(dtype: DType): number {
  const bits = bitsOf(dtype);
  return 32 / (bits & -bits);
}

export const map: Planner<'map'> = (spec) => {
  const program = squeezed(spec);
  const { shape, inputs } = program;
  const length = elementCount(shape);
  const flat = inputs.every((input) => ['full', 'single'].includes(coverage(input, shape)));
  const aligned = inQuads(flat ? length : shape[3]);
  const targets = spec.outputs.map(({ source, dtype, into }, i) => ({
    name: into === undefined ? `y${i}` : `x${into}`,
    source,
    dtype,
  }));
  const run = Math.max(4, ...targets.map(({ dtype }) => wordRun(dtype)));
  return [
    {
      sources: [...shared, mapSource, programSource(program, targets, aligned, 'Elements')],
      constants: { ALIGNED: aligned, OUTPUTS: targets.length, RUN: run },
      params: { ...programParams(program), length },
      workgroups: workgroupsFor(length, run),
      laneWork: (run / 4) * quadWork(program),
    },
  ];
};

/** An axis too long for one team leaves parts in scratch, and further steps reduce those. */
function reduceSteps(spec: ReduceSpec, names: { x0?: string; outputs: string[] }): Step[] {
  const { shape, axis, outputs } = spec;
  const [outer, length, inner] = [
    elementCount(shape.slice(0, axis)),
    shape[axis],
    elementCount(shape.slice(axis + 1)),
  ];
  const program = squeezed(spec);
  const aligned = !names.x0 && inQuads(program.shape[3], inner === 1 ? length : inner);
  const across = Math.ceil(inner / 4);
  const steps = inner === 1 ? Math.ceil(length / 4) : length;
  const team = Math.min(
    powerOfTwoFrom(steps / minSteps),
    defaultLanes / Math.min(powerOfTwoFrom(across), quadsAbreast),
  );
  const parts = Math.ceil(steps / (team * maxSteps));
  const written = names.outputs.map((name) => (parts === 1 ? name : `${name} in ${parts} parts`));
  const targets = outputs.map(({ source }, i) => ({
    name: `y${i}`,
    source,
    dtype: 'f32' as const,
  }));
  const step: Step = {
    sources: [
      ...shared,
      reduceSource,
      programSource(program, targets, aligned, 'Unaligned'),
      reductionSource(outputs),
    ],
    constants: { ALIGNED: aligned, OUTPUTS: outputs.length, STEPS: maxSteps },
    params: { ...programParams(program), outer, length, inner, parts, team },
    bind: {
      x0: names.x0 ?? 'x0',
      ...Object.fromEntries(written.map((name, i) => [`y${i}`, name])),
    },
    workgroups: workgroupsFor(outer * parts * across * team),
    laneWork: Math.min(steps / team, maxSteps) * quadWork(program),
  };
  if (parts === 1) return [step];
  const scratch = Object.fromEntries(written.map((name) => [name, 4 * outer * parts * inner]));
  const ofParts = {
    shape: [1, outer, parts, inner],
    axis: 2,
    inputs: [{ dtype: 'f32', axes: [true, true, true, true] }],
    constants: 0,
    instructions: [],
  } as const;
  const rest = outputs.flatMap(({ kind }, i) =>
    reduceSteps(
      { op: 'reduce', ...ofParts, outputs: [{ source: 'x0', kind }] },
      { x0: written[i], outputs: [names.outputs[i]] },
    ),
  );
  return [{ ...step, scratch }, ...rest];
}

export const reduce: Planner<'reduce'> = (spec) =>
  reduceSteps(spec, { outputs: spec.outputs.map((_, i) => `y${i}`) });
