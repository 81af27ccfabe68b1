// What a workload is. Definitions use no Node API, so that a browser runs the very same ones.
import type { Device, ErrorMetrics, HostTensor, Tensor } from '@lowbit/core';
import type { Params, ParamSpecs } from './params.ts';

export const suiteNames = ['quick', 'full', 'edge', 'gpu'] as const;
export type SuiteName = (typeof suiteNames)[number];

/**
 * Tensors by name, each with the keys, or the numbers, that give the sizes of its axes. In a user's file an axis
 * written `...rows` stands for any number of axes, whose product is `rows`.
 */
export type TensorAxes = Readonly<Record<string, readonly string[]>>;

export type Inputs = Readonly<Record<string, HostTensor>>;
export type Outputs = Readonly<Record<string, Float32Array>>;

/** A case's params with its input tensors: the same for every backend and peer. */
export interface Problem<P extends Params = Params> {
  readonly params: P;
  readonly inputs: Inputs;
  /** Whether the inputs come from the workload's generator, and not from a user's file. */
  readonly generated: boolean;
  /** Seeds stochastic rounding. */
  readonly seed: number;
}

/** A case whose inputs are on a device, ready to run. Only `run` and `after` are timed. */
export interface PreparedCase {
  /** Queues the work once, and gives its results. Tensors that it makes are freed after it. */
  run(): Record<string, Tensor> | undefined;
  /** Timed work that must be awaited after each `run`, such as reading a result back. */
  after?(): Promise<unknown>;
  /**
   * Does the work from the start, and gives what is checked and what `lowbit run` writes. It is
   * called once, before any `run`. By default it is the result of `run`.
   */
  outputs?(): Record<string, Tensor>;
  /** The bytes that the method keeps: state, saved activations or packed operands. Default 0. */
  stateBytes?(): number;
  /** The variance that quantizing adds to a gradient, over its squared norm. It is not timed. */
  gradientVariance?(): Promise<number | undefined>;
}

/** Whether a case's outputs are right, and how large their error is. */
export interface Verdict {
  /** Why the outputs are wrong. Absent if they are right. */
  wrong?: string;
  /** The outputs against exact arithmetic. */
  error: ErrorMetrics;
}

export interface Cost {
  /** Arithmetic operations of one run; a multiply-add is two. 0 for work that only moves bytes. */
  ops: number;
  /** The least that one run must read and write. */
  bytesMoved: number;
  /** For a whole model: the tokens of one run. Its rows then have their peak memory too. */
  tokens?: number;
  /** Where the keys choose it. */
  arithmetic?: string;
}

/** Inputs that are distributed as a pretrained model's are. A row reports its error on them too. */
export interface Realistic<P extends Params = Params> {
  /** The keys that the inputs and the exact result depend on: small sizes, whatever the row's. */
  params(timed: P): P;
  generate(shapes: Readonly<Record<string, readonly number[]>>): Inputs;
  exact(problem: Problem<P>): Promise<Outputs>;
}

/** A piece of work that the harness checks and times on each backend. See `defineWorkload`. */
export interface Workload<P extends Params = Params> {
  /** `family/method`. */
  readonly name: string;
  readonly summary: string;
  /** The float workload that speed-ups are measured against. */
  readonly baseline?: string;
  /** For a workload whose keys choose the method: the values that make it its own float baseline. */
  baselineParams?(params: P): Params;
  /** What its products run in, which picks its roofline peak: `f32` or `i8`. */
  readonly arithmetic?: string;
  readonly params: ParamSpecs<P>;
  /** The cases of each suite, as changes to the defaults. `full` also runs those of `quick`. */
  readonly suites?: { readonly [Suite in SuiteName]?: readonly Partial<P>[] };
  readonly inputs: TensorAxes;
  readonly outputs: TensorAxes;
  /** Whether a user's file may hold i8 tensors as well as float ones. */
  readonly takesInt8?: boolean;
  /** Times by the host's clock even where the device has one, as the work is not all the device's. */
  readonly wallClock?: boolean;
  /** The least time to run before timing, for work of many calls whose JavaScript must be optimized. */
  readonly warmUpMs?: number;
  /** Throws `bad-input` if the values of the keys do not go together. */
  validate?(params: P): void;
  /** Values that shrink a case which does not fit a device. They are tried before shorter axes. */
  smaller?(params: P): Params | undefined;
  /** Seeded inputs. By default each tensor is f32 and normally distributed. */
  generate?(params: P): Inputs;
  /** @internal */
  readonly realistic?: Realistic<P>;
  cost(params: P): Cost;
  /**
   * Uploads the inputs. The tensors that it makes live until the device is closed. It is also called
   * with f32 zeros on a device that computes nothing, to learn which kernels and memory it needs.
   */
  prepare(device: Device, problem: Problem<P>): PreparedCase | Promise<PreparedCase>;
  /** `slack` is a further relative error to allow, for a peer that has its own arithmetic. */
  check(outputs: Outputs, problem: Problem<P>, slack: number): Verdict | Promise<Verdict>;
}

/** Infers the types of a workload's keys from its `params`. */
export function defineWorkload<P extends Params>(workload: Workload<P>): Workload {
  return workload as Workload;
}

export function familyOf(workload: string): string {
  return workload.split('/')[0];
}
