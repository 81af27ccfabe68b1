// Reverse-mode differentiation. Lifetimes follow the device's scopes: what an operation saves is
// handed up from scope to scope until `backward` ends, and all else is freed on the way.
import {
  assign,
  badInput,
  compute,
  type Device,
  elementCount,
  type Expression,
  lazy,
  programLimits,
  reduce,
  Tensor,
  tensorsIn,
} from '@lowbit/core';
import { Activation, type Input, Parameter, type Variable, variableOf } from './variable.ts';

/** One that is larger than its input is summed over the broadcast axes; a smaller one repeats. */
export type Gradient = Tensor | Expression | undefined;

export interface OperationResult {
  /** An expression is put off, and runs as part of the kernel that reads it. */
  value: Tensor | Expression;
  /** Every tensor of the forward pass that `backward` reads. A parameter can be asked again. */
  saved?: unknown;
  /** The gradient of each input, in tensors that the tape may free. Unneeded ones are ignored. */
  backward(dy: Tensor, needs: readonly boolean[]): readonly Gradient[];
}

interface Entry {
  inputs: readonly Variable[];
  output: Variable;
  saved: Tensor[];
  backward: OperationResult['backward'];
}

/** So that one kernel can read two results that were put off. */
const maxDeferredTensors = 3;

/** Set while `backward` runs a forward pass, which is synchronous. */
let tape: Entry[] | undefined;

/** Whether a backward pass will follow for any of these. */
export function isRecorded(...inputs: readonly Variable[]): boolean {
  return tape !== undefined && inputs.some(({ needsGradient }) => needsGradient);
}

/** As `device.scope`, for part of a forward pass: it spares what the backward pass needs. */
export function scoped<T>(device: Device, work: () => T): T {
  const start = tape?.length ?? 0;
  return device.scope(() => ({
    result: work(),
    saved: tape?.slice(start).map(({ saved }) => saved),
  })).result;
}

/** `value`, computed now if it reads too many tensors to be part of a larger kernel. */
function withAtMost(tensors: number, value: Tensor | Expression): Tensor | Expression {
  return value instanceof Tensor || new Set(tensorsIn(value)).size <= tensors
    ? value
    : compute(value);
}

/** Runs one differentiable operation. `forward` and its `backward` each run in a scope. */
export function operation(
  given: readonly Input[],
  forward: (...inputs: Variable[]) => OperationResult,
): Variable {
  if (given.length === 0) throw badInput('an operation needs an input');
  const inputs = given.map(variableOf);
  const [{ device }] = inputs;
  return scoped(device, () => {
    const { value, saved, backward } = forward(...inputs);
    const output = new Activation(
      device,
      withAtMost(maxDeferredTensors, value),
      isRecorded(...inputs),
    );
    if (output.needsGradient) tape?.push({ inputs, output, saved: tensorsIn(saved), backward });
    return output;
  });
}

/** `gradient` at `shape`, added to `earlier`. */
function accumulated(
  gradient: Tensor | Expression,
  { device, shape }: Variable,
  earlier?: Tensor,
): Tensor {
  const extra = gradient.shape.length - shape.length;
  const repeated = [...gradient.shape.keys()].filter(
    (axis) => axis < extra || (shape[axis - extra] === 1 && gradient.shape[axis] > 1),
  );
  let part = gradient;
  if (repeated.length > 0) {
    const sums = reduce('sum', gradient, repeated);
    part = sums.reshape(sums.shape.slice(Math.max(extra, 0)));
  }
  if (earlier) return compute(lazy(withAtMost(programLimits.tensors - 2, part)).add(earlier));
  if (part instanceof Tensor && part.length === elementCount(shape)) return part.reshape(shape);
  const whole = device.empty(shape);
  assign(whole, part);
  return whole;
}

/** Takes a parameter's finished gradient. Its weights are not read again in this backward pass. */
export type GradientSink = (parameter: Parameter, gradient: Tensor) => void;

function sweep(entries: Entry[], loss: Variable, sink?: GradientSink): Map<Parameter, Tensor> {
  const { device } = loss;
  const gradients = new Map<Variable, Tensor>();
  const firstUse = new Map<Variable, Entry>();
  for (const entry of entries.toReversed()) {
    for (const input of entry.inputs) firstUse.set(input, entry);
  }
  const seed = device.empty(loss.shape);
  assign(seed, 1);
  gradients.set(loss, seed);
  for (const entry of entries.toReversed()) {
    const { inputs, output } = entry;
    const touched = [output, ...inputs].map((variable) => gradients.get(variable));
    const dy = gradients.get(output);
    gradients.delete(output);
    device.scope(() => {
      const needs = inputs.map(({ needsGradient }) => needsGradient);
      const parts = dy ? entry.backward(dy, needs) : [];
      inputs.forEach((input, index) => {
        const part = needs[index] && parts[index];
        if (part) gradients.set(input, accumulated(part, input, gradients.get(input)));
      });
      for (const input of inputs) {
        const gradient = gradients.get(input);
        if (!sink || !gradient || !(input instanceof Parameter)) continue;
        if (firstUse.get(input) !== entry) continue;
        sink(input, gradient);
        gradients.delete(input);
      }
      return inputs.map((input) => gradients.get(input));
    });
    // Gradients may share memory: a sum hands the same tensor to both its terms.
    const live = new Set([...gradients.values()].map(({ storage }) => storage));
    for (const tensor of touched) if (tensor && !live.has(tensor.storage)) tensor.dispose();
  }
  return new Map(
    [...gradients].filter((pair): pair is [Parameter, Tensor] => pair[0] instanceof Parameter),
  );
}

/**
 * Runs `forward`, and gives its loss and the gradients of the parameters that it used. These are
 * all that is left on the device. With a `sink`, each gradient goes there as soon as it is whole,
 * and is then freed.
 */
export function backward(
  device: Device,
  forward: () => Variable,
  sink?: GradientSink,
): { loss: Tensor; gradients: Map<Parameter, Tensor> } {
  if (tape) throw badInput('backward cannot run inside the forward pass of another');
  return device.scope(() => {
    const entries: Entry[] = (tape = []);
    let loss: Variable;
    try {
      loss = scoped(device, () => variableOf(forward()));
    } finally {
      tape = undefined;
    }
    if (elementCount(loss.shape) !== 1) {
      throw badInput(`a loss is one number, not [${loss.shape.join(', ')}]`);
    }
    if (!loss.needsGradient) throw badInput('the loss depends on no parameter that is learned');
    return { loss: compute(loss.lazy), gradients: sweep(entries, loss, sink) };
  });
}
