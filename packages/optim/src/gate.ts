// Under `skipNonFinite` only the device knows whether a step is taken, and so which step it is. The
// host works out a step's numbers for each count that is possible, and the device picks among them.
import {
  assign,
  compute,
  type Device,
  gateLength,
  gateScalarNames,
  gather,
  lazy,
  type LpmmStepSpec,
  type OptimizerStepListSpec,
  type OptimizerStepSpec,
  type Scalars,
  type SmmfStepSpec,
  type Tensor,
  type Value,
} from '@lowbit/core';
import type { StepContext } from './method.ts';
import { asBytes } from './weights.ts';

/** The most skipped steps that a tensor's count can lose between two looks at them by the host. */
export const mostUnseenSkips = 63;
/** The row of a table that a skipped step picks. It holds zeros. */
export const shutRow = mostUnseenSkips + 1;

export interface Gate {
  /** One f32: 1 if the step is taken, else 0. */
  readonly open: Tensor;
  /** An i32 for each tensor: how far its step is behind the host's count, or {@link shutRow}. */
  readonly row: Tensor;
}

type Context = Pick<StepContext<unknown>, 'step' | 'gate'>;

function lookUp(
  { row }: Gate,
  latest: number,
  width: number,
  fill: (table: Float32Array, start: number, step: number) => void,
): Tensor {
  const table = new Float32Array((shutRow + 1) * width);
  for (let behind = 0; behind < Math.min(shutRow, latest); behind++)
    fill(table, behind * width, latest - behind);
  return gather(row.device.tensor(table, [shutRow + 1, width]), row);
}

/** A number that depends on the tensor's step. It is 0 in a skipped one. */
export function atStep({ step, gate }: Context, valueAt: (step: number) => number): Value {
  if (!gate) return valueAt(step);
  return lookUp(gate, step, 1, (table, start, at) => (table[start] = valueAt(at))).reshape([]);
}

/** Queues a step's kernel. Only those of its scalars that a gate holds may depend on the step. */
export function launchStep(
  device: Device,
  { step, gate }: Context,
  spec: OptimizerStepSpec | OptimizerStepListSpec | LpmmStepSpec | SmmfStepSpec,
  operands: Record<string, Tensor | undefined>,
  scalarsAt: (step: number) => Scalars,
): void {
  if (!gate) return device.run(spec, operands, scalarsAt(step));
  const picked = lookUp(gate, step, gateLength, (table, start, at) => {
    const scalars = scalarsAt(at);
    table[start] = 1;
    gateScalarNames.forEach((name, index) => (table[start + 1 + index] = scalars[name] ?? 0));
  });
  device.run({ gated: true, ...spec }, { gate: picked, ...operands }, scalarsAt(step));
}

/** `fresh`, or `old` in a skipped step. */
export function unlessSkipped({ gate }: Context, fresh: Value, old: Value): Value {
  return gate ? lazy(gate.open).select(fresh, old) : fresh;
}

/** In a skipped step, overwrites `fresh` with the bytes of `old`. */
export function undoIfSkipped(context: Context, fresh: Tensor, old: Tensor): void {
  if (context.gate) assign(asBytes(fresh), unlessSkipped(context, asBytes(fresh), asBytes(old)));
}

/** Runs `work`, which overwrites `tensors`, and gives them their old bytes back in a skipped step. */
export function undoneIfSkipped(context: Context, tensors: Tensor[], work: () => void): void {
  const copies = context.gate ? tensors.map((tensor) => compute(asBytes(tensor), 'u8')) : [];
  work();
  copies.forEach((copy, index) => undoIfSkipped(context, tensors[index], copy));
}
