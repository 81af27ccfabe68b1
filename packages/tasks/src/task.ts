// What a task of `lowbit train` is. To add one, write a file beside this and list it in index.ts.
import type { Params, ParamSpecs } from '@lowbit/core/params';
import type { Initializer, Module, Variable } from '@lowbit/nn';

export interface Validation {
  valLoss: number;
  /** From 0 to 1. */
  valAccuracy?: number;
  /** Matthews' correlation, from -1 to 1. */
  valMatthews?: number;
}

/** On data that was set apart for the end. */
export interface TestResult {
  /** From 0 to 1. */
  testAccuracy?: number;
  /** Of the method's codes. */
  bits?: number;
  /** For a method that quantizes after training: the accuracy before, and the time that it took. */
  floatTestAccuracy?: number;
  calibrationNs?: number;
}

/** A model with its data. */
export interface Experiment {
  readonly model: Module;
  /** What was read, in a few words, and then a sentence on anything that was left out or encoded. */
  readonly description: string;
  /** The data as loaded. A checkpoint records its hash. */
  readonly data: readonly ArrayBufferView[];
  /**
   * The loss of one batch, counted from 0. It runs in a scope. The batch must follow from its number
   * and the seed alone, so that a resumed run sees the same.
   */
  loss(batch: number): Variable;
  /** Changes no state: use `model.predict`. */
  validate(): Promise<Validation>;
  /** Runs once, after the last step. */
  test?(): Promise<TestResult>;
}

export interface TaskContext<S> {
  /** The value of `--data`. */
  readonly path: string;
  /** Has the device and the seed. */
  readonly init: Initializer;
  readonly settings: S;
  readonly method: string;
}

export interface Task<S extends Params = Params> {
  readonly summary: string;
  /** `lr` and `weightDecay` are AdamW's. The rates of other optimizers follow from them. */
  readonly defaults: { steps: number; lr: number; weightDecay: number };
  /** Its own keys of `--set`. */
  readonly settings: ParamSpecs<S>;
  /** Methods that `prepare` applies itself, with `f32` first. By default recipes take the layers. */
  readonly methods?: readonly string[];
  prepare(context: TaskContext<S>): Promise<Experiment>;
}

/** Infers the types of a task's settings. */
export function defineTask<S extends Params>(task: Task<S>): Task {
  return task as Task;
}
