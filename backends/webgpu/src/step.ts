// A kernel is a pure function from its spec and the device's tuning to a list of steps. The driver
// does all the rest.
import {
  codeTable,
  type CodeTableName,
  type OpName,
  type Scalars,
  type SpecOf,
} from '@lowbit/core';
import { byteWork } from './pace.ts';
import type { Tuning } from './tuning.ts';

/** Invocations in a workgroup, unless a step asks for fewer: the most that core WebGPU promises. */
export const defaultLanes = 256;

/** Covers a lane that moves a few dozen elements, and does a little arithmetic on each. */
const defaultLaneWork = 1024;

/** The `laneWork` of one load of four elements from anywhere in memory: a whole cache line. */
export const loadWork = 64 * byteWork;

/** What is compiled. Sizes and scalars are no part of it, so that few pipelines exist. */
export interface Program {
  /** WGSL files, joined after common.wgsl, which describes the conventions. */
  readonly sources: readonly string[];
  /** The `fn (group: u32, lane: u32)` to run. Default `main`. */
  readonly entry?: string;
  /** Become WGSL constants: a number as u32, a string as the constant of that name. */
  readonly constants?: Readonly<Record<string, number | boolean | string>>;
  readonly lanes?: number;
  /** Storage variables that this variant never reaches. They take none of the 8 bindings. */
  readonly absent?: readonly string[];
}

export type Params = Readonly<Record<string, number | boolean | readonly number[]>>;

/** One run of a program. A storage variable is bound to the operand or scratch of its name. */
export interface Step extends Program {
  /** They may run in several dispatches, one after another. */
  readonly workgroups: number;
  /**
   * About how many multiply-adds each lane spends in loops whose length follows the spec. The
   * driver cuts long steps by it, so that no GPU's watchdog is tripped.
   */
  readonly laneWork?: number;
  /** Fields of `params`. Others take the launch's scalar of their name, or else 0. */
  readonly params?: Params;
  /** For an op with integer scalars: the same program at a launch's sizes, which need no more scratch. */
  readonly resize?: (scalars: Scalars) => Step;
  /** Binds a variable to an operand or scratch of another name. */
  readonly bind?: Readonly<Record<string, string>>;
  /** Bytes of scratch memory, by name, that last from this step to the end of the launch. */
  readonly scratch?: Readonly<Record<string, number>>;
  /** Whether that scratch starts as zeros. */
  readonly zeroed?: boolean;
  /** Bound as `tables`. Uploaded once for each distinct array. */
  readonly tables?: Float32Array;
}

export function workgroupWork({ lanes = defaultLanes, laneWork = 0 }: Step): number {
  return lanes * (defaultLaneWork + laneWork);
}

/** For `bind`: leaves out a variable that the entry does not use. */
export const unbound = '';

export type Planner<Op extends OpName> = (spec: SpecOf<Op>, tuning: Tuning) => Step[];

/** The steps of `plan(greatest)`, which take their sizes from a scalar. It changes no program. */
export function sizedBy(scalar: string, greatest: number, plan: (value: number) => Step[]): Step[] {
  return plan(greatest).map((step, index) => ({
    ...step,
    resize: (scalars) => plan(scalars[scalar])[index],
  }));
}

/** Workgroups for `items` when each lane takes `perLane` of them. */
export function workgroupsFor(items: number, perLane = 1): number {
  return Math.ceil(items / (defaultLanes * perLane));
}

/** The `ALIGNED` constant: whether all these sizes allow loads of four elements at once. */
export function inQuads(...sizes: number[]): boolean {
  return sizes.every((size) => size % 4 === 0);
}

/** A step in which each lane takes four of `params.length` consecutive elements. */
export function elementwise(length: number, program: Program): Step {
  return {
    ...program,
    constants: { ALIGNED: inQuads(length), ...program.constants },
    params: { length },
    workgroups: workgroupsFor(length, 4),
  };
}

export function powerOfTwoFrom(least: number): number {
  return 2 ** Math.max(0, Math.ceil(Math.log2(least)));
}

const stripRows = 32;

/** The geometry of strips.wgsl, for reductions down the columns of `[batch, rows, cols]`. */
export function strips(batch: number, rows: number, cols: number) {
  const bands = Math.ceil(rows / stripRows);
  return {
    bands,
    constants: { ALIGNED: inQuads(cols), STRIP_ROWS: stripRows },
    params: { batch, rows, cols },
    workgroups: workgroupsFor(batch * bands * Math.ceil(cols / 4)),
  };
}

const joinedTables = new Map<string, Float32Array>();

/** The layout of tables.wgsl: for each table 2^bits values, then as many words for midpoints. */
export function codeTables(bits: number, ...names: CodeTableName[]): Float32Array {
  const key = [bits, ...names].join();
  const joined =
    joinedTables.get(key) ??
    Float32Array.from(
      names.flatMap((name) => {
        const { values, midpoints } = codeTable(name, bits);
        return [...values, ...midpoints, 0];
      }),
    );
  joinedTables.set(key, joined);
  return joined;
}
