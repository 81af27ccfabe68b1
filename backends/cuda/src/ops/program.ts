import {
  bitsOf,
  type DType,
  elementCount,
  isFloat,
  type MapSpec,
  type ReduceSpec,
} from '@lowbit/core';
import { octets, Place, type Plan, teamOf } from '../plan.ts';
import { assemble } from './bytecode.ts';

/** In the order of the kernels' `Reduction`. */
const reductions = ['sum', 'max', 'min'] as const;
type Reduction = (typeof reductions)[number];

/** The slots of all threads of a block. */
const blockSlots = 1024;

/** The kernels' `Kind`. */
function kindOf(dtype: DType): number {
  if (isFloat(dtype)) return ['f32', 'f16', 'bf16'].indexOf(dtype);
  return dtype.startsWith('i') ? 3 : 4;
}

function programArguments(spec: MapSpec | ReduceSpec) {
  const { shape, inputs } = spec;
  const { code, outputSources, slots } = assemble(spec);
  const inputIsFull = inputs.map(({ axes }) => shape.every((size, i) => axes[i] || size === 1));
  return {
    blockThreads: Math.min(256, 2 ** Math.floor(Math.log2(blockSlots / slots))),
    ...{ code, instructions: code.length, shape, outputSources, outputs: outputSources.length },
    inputs: inputs.length,
    inputKinds: inputs.map(({ dtype }) => kindOf(dtype)),
    inputBits: inputs.map(({ dtype }) => bitsOf(dtype)),
    inputIsFull,
    broadcasts: inputIsFull.includes(false),
    strides: inputs.flatMap(({ axes }) =>
      axes.map((has, axis) =>
        has ? elementCount(shape.filter((_, later) => later > axis && axes[later])) : 0,
      ),
    ),
  };
}

export function map(plan: Plan, spec: MapSpec): void {
  const { outputs } = spec;
  const args = programArguments(spec);
  const length = elementCount(spec.shape);
  plan.launch(
    'map',
    { ...octets(length), blockThreads: args.blockThreads },
    {
      ...args,
      length,
      y: outputs.map(({ into }, i) => new Place(into === undefined ? `y${i}` : `x${into}`)),
      outputKinds: outputs.map(({ dtype }) => kindOf(dtype)),
      outputBits: outputs.map(({ dtype }) => bitsOf(dtype)),
      ...{ outer: 0, inner: 0, team: 0, workers: 0, innerOctets: 0 },
    },
  );
}

/** One pass, and then more over its partial results until one is left for each line. */
function reduceInto(plan: Plan, spec: ReduceSpec, x: Place[] | undefined, y: Place[]): void {
  const { shape, axis } = spec;
  const [outer, length, inner] = [shape.slice(0, axis), [shape[axis]], shape.slice(axis + 1)].map(
    elementCount,
  );
  const turns = inner === 1 ? Math.ceil(length / 8) : length;
  const innerOctets = Math.ceil(inner / 8);
  // Few turns for each thread keep the error small, and fewer still keep a small job spread out.
  const turnsEach = Math.min(32, Math.max(8, (outer * turns * innerOctets) >>> 15));
  const team = inner === 1 ? teamOf(turns / 2) : 1;
  const pieces = Math.ceil(turns / (team * turnsEach));
  const workers = team * pieces;
  const kinds = spec.outputs.map(({ kind }) => kind);
  const partials = pieces === 1 ? y : y.map(() => plan.scratch(4 * outer * pieces * inner));
  const args = programArguments(spec);
  plan.launch(
    'reduce',
    { threads: outer * workers * innerOctets, blockThreads: args.blockThreads },
    {
      ...args,
      ...{ x, y: partials, outer, length, inner, team, workers, innerOctets },
      outputKinds: kinds.map((kind) => reductions.indexOf(kind)),
    },
  );
  if (pieces > 1) reduceTensors(plan, [outer, pieces, inner], partials, y, kinds);
}

/** Reduces up to four f32 tensors `[outer, length, inner]` along `length`, by default to sums. */
export function reduceTensors(
  plan: Plan,
  shape: number[],
  x: Place[],
  y: Place[],
  kinds: Reduction[] = [],
): void {
  const spec: ReduceSpec = {
    op: 'reduce',
    shape: [1, ...shape],
    axis: 2,
    inputs: x.map(() => ({ dtype: 'f32', axes: [true, true, true, true] })),
    constants: 0,
    instructions: [],
    outputs: x.map((_, i) => ({ source: `x${i}`, kind: kinds[i] ?? 'sum' })),
  };
  reduceInto(plan, spec, x, y);
}

export function reduce(plan: Plan, spec: ReduceSpec): void {
  reduceInto(
    plan,
    spec,
    undefined,
    spec.outputs.map((_, i) => new Place(`y${i}`)),
  );
}
