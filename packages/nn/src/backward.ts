// Reverse-mode differentiation of what the tape recorded.
import {
  assign,
  cast,
  checkOptions,
  compute,
  computeAll,
  Device,
  elementCount,
  type Expression,
  type FloatTensor,
  lazy,
  programLimits,
  reduce,
  Tensor,
  tensorsIn,
  type Value,
} from '@lowbit/core';
import { checkArity, checkKind } from '@lowbit/fqt/options';
import {
  type HeldType,
  precisionKeys,
  precisionOf,
  type PrecisionOptions,
  unpackActivations,
} from './precision.ts';
import { RowGradient } from './row-gradient.ts';
import { type Entry, record, type Recording, withAtMost } from './tape.ts';
import { Parameter, type Variable } from './variable.ts';

/** `gradient` at `shape`, added to `earlier`, which is overwritten if it `isFree`. */
function accumulated(
  given: Tensor | Expression | RowGradient,
  { device, shape }: Variable,
  earlier: Tensor | undefined,
  isFree: (tensor: Tensor) => boolean,
): Tensor {
  const target = earlier?.dtype === 'f32' && isFree(earlier) ? earlier : undefined;
  if (given instanceof RowGradient && target) {
    given.addTo(target);
    return target;
  }
  const gradient = given instanceof RowGradient ? given.dense() : given;
  const extra = gradient.shape.length - shape.length;
  const repeated = [...gradient.shape.keys()].filter(
    (axis) => axis < extra || (shape[axis - extra] === 1 && gradient.shape[axis] > 1),
  );
  let part = gradient;
  if (repeated.length > 0) {
    const sums = reduce('sum', gradient, repeated);
    part = sums.reshape(sums.shape.slice(Math.max(extra, 0)));
  }
  if (earlier) {
    const sum = lazy(withAtMost(programLimits.tensors - 2, part)).add(earlier);
    return computeAll([[sum, target ?? 'f32']])[0];
  }
  if (part instanceof Tensor && part.length === elementCount(shape)) return part.reshape(shape);
  const whole = device.empty(shape);
  assign(whole, part);
  return whole;
}

/** Takes a parameter's finished gradient. Its weights are not read again in this backward pass. */
export type GradientSink = (parameter: Parameter, gradient: Tensor) => void;

export interface SweepOptions {
  sink?: GradientSink;
  /** The parameters whose gradients do not go to `sink`. By default none. */
  keeps?: (parameter: Parameter) => boolean;
  /** The gradient at the loss. Default 1. */
  seed?: Value;
  /** Their gradients go no further back, and are in the result. */
  stops?: readonly Variable[];
  /** Another sweep of the same entries follows. */
  again?: boolean;
  /** Of each parameter's gradient once it is whole. Until then it is summed in f32. */
  dtype?: HeldType;
}

/** The gradients that did not go to `sink`, in the current scope. */
export function sweep(
  { entries, loss }: Recording,
  { sink, keeps, seed = 1, stops = [], again = false, dtype = 'f32' }: SweepOptions = {},
): Map<Variable, Tensor> {
  const { device } = loss;
  const gradients = new Map<Variable, Tensor>();
  const firstUse = new Map<Variable, Entry>();
  for (const entry of entries.toReversed()) {
    for (const input of entry.inputs) firstUse.set(input, entry);
  }
  const start = device.empty(loss.shape);
  assign(start, seed);
  gradients.set(loss, start);
  const through = (entry: Entry, pass: Entry) => {
    const { inputs, output } = entry;
    const touched = [output, ...inputs].map((variable) => gradients.get(variable));
    const dy = stops.includes(output) ? undefined : gradients.get(output);
    if (dy) gradients.delete(output);
    device.scope(() => {
      const needs = inputs.map(({ needsGradient }) => needsGradient);
      if (dy) unpackActivations(pass);
      const parts = dy ? pass.backward(dy, needs, again) : [];
      checkKind("what an operation's backward gives", parts, Array.isArray(parts), 'a list');
      const isFree = ({ storage }: Tensor) =>
        [...gradients.values(), ...tensorsIn(parts)].filter((each) => each.storage === storage)
          .length === 1;
      inputs.forEach((input, index) => {
        const part = needs[index] && parts[index];
        if (part) gradients.set(input, accumulated(part, input, gradients.get(input), isFree));
      });
      for (const input of inputs) {
        const gradient = gradients.get(input);
        if (!gradient || !(input instanceof Parameter) || firstUse.get(input) !== entry) continue;
        const finished =
          dtype === 'f32' || gradient.dtype !== 'f32' ? gradient : cast(gradient, dtype);
        if (!sink || keeps?.(input)) {
          gradients.set(input, finished);
          continue;
        }
        sink(input, finished);
        gradients.delete(input);
      }
      return inputs.map((input) => gradients.get(input));
    });
    // Gradients may share memory: a sum hands the same tensor to both its terms.
    const live = new Set([...gradients.values()].map(({ storage }) => storage));
    for (const tensor of touched) if (tensor && !live.has(tensor.storage)) tensor.dispose();
  };
  // Gradients follow the first run's entries, and so are summed in one order with or without
  // recomputation. `passes` are those from `offset` on, or the same operations run again.
  const walk = (passes: readonly Entry[], offset: number): void => {
    for (let end = passes.length; end > 0;) {
      const pass = passes[end - 1];
      const { replay } = pass;
      const first = end - (replay?.length ?? 1);
      const block = entries.slice(offset + first, offset + end);
      if (replay && block.some(({ output }) => gradients.has(output))) {
        device.scope(() => {
          walk(replay.run(), offset + first);
          return [...gradients.values()];
        });
      } else for (const entry of block.reverse()) through(entry, pass);
      end = first;
    }
  };
  walk(entries, 0);
  return gradients;
}

export function ofParameters(gradients: Map<Variable, Tensor>): Map<Parameter, Tensor> {
  return new Map(
    [...gradients].filter((pair): pair is [Parameter, Tensor] => pair[0] instanceof Parameter),
  );
}

/** The parameters that a sweep will have gradients for. */
export function parametersOf({ entries, loss }: Recording): Parameter[] {
  const reached = new Set([loss]);
  for (const { inputs, output } of entries.toReversed()) {
    if (!reached.has(output)) continue;
    for (const input of inputs) if (input.needsGradient) reached.add(input);
  }
  return [...reached].filter((variable) => variable instanceof Parameter);
}

export interface BackwardOptions extends PrecisionOptions {
  sink?: GradientSink;
}

/**
 * Runs `forward`, and gives its loss and the gradients of the parameters that it used. These are
 * all that is left on the device. With a `sink`, each gradient goes there as soon as it is whole,
 * and is then freed.
 */
export function backward(
  device: Device,
  forward: () => Variable,
  sinkOrOptions: GradientSink | BackwardOptions = {},
): { loss: FloatTensor; gradients: Map<Parameter, FloatTensor> } {
  checkArity('backward', arguments.length, 3);
  checkKind("backward's first argument", device, device instanceof Device, 'a device');
  const options = typeof sinkOrOptions === 'function' ? { sink: sinkOrOptions } : sinkOrOptions;
  checkOptions<BackwardOptions>('backward', options, ['sink', ...precisionKeys]);
  const { sink } = options;
  const { gradientDtype: dtype, activationDtype } = precisionOf(options);
  checkKind('the sink', sink, sink === undefined || typeof sink === 'function', 'a function');
  return device.scope(() => {
    const recording = record(device, forward, activationDtype);
    const loss = compute(recording.loss.lazy);
    return { loss, gradients: ofParameters(sweep(recording, { sink, dtype })) };
  });
}
