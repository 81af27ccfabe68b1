// The record of a forward pass. Lifetimes follow the device's scopes: what an operation saves is
// handed up from scope to scope until `backward` ends, and all else is freed on the way.
import {
  badInput,
  checkOptions,
  compute,
  type Device,
  dispose,
  elementCount,
  type Expression,
  lazy,
  Tensor,
  tensorsIn,
  type Value,
} from '@lowbit/core';
import { checkArity, checkKind } from '@lowbit/fqt/options';
import { type HeldType, packActivations, type Packed } from './precision.ts';
import type { RowGradient } from './row-gradient.ts';
import { Activation, type Input, type Variable, variableOf } from './variable.ts';

/** One that is larger than its input is summed over the broadcast axes; a smaller one repeats. */
export type Gradient = Tensor | Expression | RowGradient | undefined;

export interface OperationResult {
  /** An expression is lazy: it runs as part of the kernel that reads it. */
  value: Tensor | Expression;
  /** Every tensor of the forward pass that `backward` reads. A parameter can be asked again. */
  saved?: unknown;
  /**
   * Those of `saved` that `activationDtype: 'bf16'` may round. `backward` must read these very
   * tensors, and not ask an input for its `value` again.
   */
  activations?: unknown;
  /** Tensors that are freed when an operation with another first input starts. @internal */
  spare?: readonly Tensor[];
  /** For a loss that is a mean: of how many things. Microbatches are weighted by it. */
  count?: Value;
  /**
   * The gradient of each input, in tensors that the tape may free. Unneeded ones are ignored. With
   * `again` it will be called once more, so `saved` must stay as it is.
   */
  backward(dy: Tensor, needs: readonly boolean[], again?: boolean): readonly Gradient[];
}

export interface Entry {
  inputs: readonly Variable[];
  output: Variable;
  /** What `backward` reads: as it is, still in f32 but free to be rounded, and rounded. */
  saved: Tensor[];
  activations: Tensor[];
  packed: Packed[];
  count?: Value;
  backward: OperationResult['backward'];
  /**
   * On the last of `length` entries that have let go of what they saved. `run` gives the same
   * operations again, with their tensors in the current scope.
   */
  replay?: { length: number; run(): readonly Entry[] };
}

/** So that one kernel can read two lazy results. */
const maxLazyTensors = 3;

/** Set while `backward` runs a forward pass, which is synchronous. */
let tape: Entry[] | undefined;
let activationDtype: HeldType = 'f32';
/** Of the latest operations, which all had this first input. */
let spares: { input: Variable; tensors: Tensor[] } | undefined;

/** Whether a backward pass will follow for any of these. */
export function isRecorded(...inputs: readonly Variable[]): boolean {
  return tape !== undefined && inputs.some(({ needsGradient }) => needsGradient);
}

/** Undefined if no backward pass will follow. @internal */
export function recordedSoFar(): readonly Entry[] | undefined {
  return tape;
}

/** Runs `work` as if no backward pass were to follow. */
export function unrecorded<T>(work: () => T): T {
  const outer = tape;
  tape = undefined;
  try {
    return work();
  } finally {
    tape = outer;
  }
}

/** Runs `work`, whose operations save their activations as `dtype`. */
export function savingAs<T>(dtype: HeldType, work: () => T): T {
  const outer = activationDtype;
  activationDtype = dtype;
  try {
    return work();
  } finally {
    activationDtype = outer;
  }
}

/** As `device.scope`, for part of a forward pass: it spares what the backward pass needs. */
export function scoped<T>(device: Device, work: () => T): T {
  const start = tape?.length ?? 0;
  return device.scope(() => {
    const result = work();
    const entries = tape?.slice(start) ?? [];
    if (activationDtype !== 'f32') packActivations(device, entries, result);
    // One flat list, since each of a model's nested scopes hands up all that came before.
    const held: Tensor[] = [];
    for (const { saved, activations, packed } of entries) {
      for (const tensor of saved) held.push(tensor);
      for (const tensor of activations) held.push(tensor);
      for (const { copy } of packed) held.push(copy);
    }
    return { result, held };
  }).result;
}

/** `value`, computed now if it reads too many tensors to be part of a larger kernel. */
export function withAtMost(tensors: number, value: Tensor | Expression): Tensor | Expression {
  return value instanceof Tensor || new Set(tensorsIn(value)).size <= tensors
    ? value
    : compute(value);
}

const resultKeys = ['value', 'saved', 'activations', 'spare', 'count', 'backward'] as const;

function checkedResult(result: OperationResult): OperationResult {
  checkOptions("an operation's result", result, resultKeys);
  const { value, count, backward } = result ?? {};
  const isValue =
    typeof value === 'object' && value && (value instanceof Tensor || 'term' in value);
  checkKind("an operation's value", value, isValue, 'a tensor or an expression');
  const isCount =
    typeof count === 'object'
      ? elementCount(lazy(count).shape) === 1
      : count === undefined || (typeof count === 'number' && count >= 0);
  checkKind("an operation's count", count, isCount, 'one number, 0 or more');
  if (tape)
    checkKind("an operation's backward", backward, typeof backward === 'function', 'a function');
  return result;
}

/** One number may be a term of the loss, which microbatches weigh after the forward pass. @internal */
export function termTensors({ output, count }: Pick<Entry, 'output' | 'count'>): Tensor[] {
  return elementCount(output.shape) === 1 ? tensorsIn([output, count]) : [];
}

/** What an operation saves, apart from what may be rounded, and the latter. */
function savedBy({ saved, activations }: OperationResult): [exact: Tensor[], roundable: Tensor[]] {
  const all = tensorsIn(saved);
  if (activationDtype === 'f32') return [all, []];
  const marked = new Set(tensorsIn(activations).map(({ storage }) => storage));
  const isRoundable = ({ storage, dtype }: Tensor) => dtype === 'f32' && marked.has(storage);
  return [all.filter((tensor) => !isRoundable(tensor)), all.filter(isRoundable)];
}

/** Runs one differentiable operation. `forward` and its `backward` each run in a scope. */
export function operation(
  given: readonly Input[],
  forward: (...inputs: Variable[]) => OperationResult,
): Variable {
  checkArity('operation', arguments.length, 2, 'its function gives the backward pass too');
  checkKind("an operation's inputs", given, Array.isArray(given), 'a list');
  checkKind("an operation's forward pass", forward, typeof forward === 'function', 'a function');
  if (given.length === 0) throw badInput('an operation needs an input');
  const inputs = given.map(variableOf);
  const [{ device }] = inputs;
  if (spares && spares.input !== inputs[0]) {
    dispose(spares.tensors);
    spares = undefined;
  }
  return scoped(device, () => {
    const result = checkedResult(forward(...inputs));
    const { value, count, spare, backward } = result;
    if (spare?.length) (spares ??= { input: inputs[0], tensors: [] }).tensors.push(...spare);
    const source = withAtMost(maxLazyTensors, value);
    const output = new Activation(device, source, isRecorded(...inputs));
    if (output.needsGradient) {
      const [saved, activations] = savedBy(result);
      saved.push(...termTensors({ output, count }));
      tape?.push({ inputs, output, saved, activations, packed: [], count, backward });
    }
    return { output, spare };
  }).output;
}

/** A forward pass that waits for its gradients. */
export interface Recording {
  readonly entries: readonly Entry[];
  readonly loss: Variable;
}

/** Runs `forward`, and leaves what the backward pass needs in the current scope. */
export function recorded(device: Device, forward: () => Variable) {
  if (tape) throw badInput('backward cannot run inside the forward pass of another');
  const entries: Entry[] = (tape = []);
  try {
    return { entries, output: scoped(device, () => variableOf(forward())) };
  } finally {
    tape = spares = undefined;
  }
}

/** As `recorded`, for a forward pass that must give a loss. @internal */
export function record(device: Device, forward: () => Variable, dtype: HeldType): Recording {
  checkKind(
    'the forward pass',
    forward,
    typeof forward === 'function',
    'a function that gives a loss',
  );
  const { entries, output: loss } = savingAs(dtype, () => recorded(device, forward));
  if (elementCount(loss.shape) !== 1) {
    throw badInput(`a loss is one number, not [${loss.shape.join(', ')}]`);
  }
  if (!loss.needsGradient) throw badInput('the loss depends on no parameter that is learned');
  if (loss.device !== device) throw badInput('the loss is on another device than the one given');
  return { entries, loss };
}
