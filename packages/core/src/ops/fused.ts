// Expressions compile to ops, so a decomposition gets the functions that run them as an argument.
import type { arange } from '../along-axis.ts';
import type { Scalars } from '../driver.ts';
import type { DType } from '../dtype.ts';
import type { Expression, lazy } from '../expression/expression.ts';
import type { assign, compute, computeAll, reduce, reduceAll } from '../expression/run.ts';
import type { RandomKey } from '../random.ts';
import type { Tensor } from '../tensor.ts';
import type { Contract } from './contract.ts';

/** What a decomposition is written with. The tensors that it makes are disposed when it returns. */
export interface Toolkit {
  readonly run: (spec: { op: string }, operands: Record<string, Tensor>, scalars?: Scalars) => void;
  readonly empty: (shape: readonly number[], dtype?: DType) => Tensor;
  /** An i32 tensor `[length]` of `valueAt(index)`. */
  readonly indices: (length: number, valueAt: (index: number) => number) => Tensor;
  /** Disposes the tensors that `work` makes as soon as it is done. */
  readonly scope: (work: () => void) => void;
  /** `randomUniform` of each element's flat index, under this very key. */
  readonly uniform: (key: RandomKey) => Expression;
  readonly lazy: typeof lazy;
  readonly compute: typeof compute;
  readonly computeAll: typeof computeAll;
  readonly assign: typeof assign;
  readonly reduce: typeof reduce;
  readonly reduceAll: typeof reduceAll;
  readonly arange: typeof arange;
}

/**
 * Does an op's work with simpler ops of the same device. The operands have been checked, and have
 * one axis. Which ops it runs may depend on the spec, and never on the scalars. An integer scalar may
 * go into their specs, at the price of a new kernel for each value.
 */
export type Decomposition<Spec> = (
  spec: Spec,
  operands: Readonly<Record<string, Tensor>>,
  scalars: Scalars,
  toolkit: Toolkit,
) => void;

/** An op that a backend may leave out, or refuse for some specs: its decomposition then runs. */
export interface FusedContract<Spec> extends Contract<Spec> {
  readonly decompose: Decomposition<Spec>;
}
