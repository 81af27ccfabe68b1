import {
  bitsOf,
  type DType,
  elementCount,
  isFloat,
  type MapSpec,
  operations,
  type ProgramInput,
  programLimits,
  type ReduceSpec,
  type Source,
} from '@lowbit/core';
import { type Encoder, type Field, list } from '../call.ts';
import { lastStepsOf, productsOf } from './last-steps.ts';

type Spec = MapSpec | ReduceSpec;

const firstSlot = {
  r: 0,
  c: programLimits.registers,
  x: programLimits.registers + programLimits.constants,
};

/** The fields of an `Elements`. */
function elements(operand: string, length: number, dtype: DType): Field[] {
  const number = isFloat(dtype) ? Number(dtype === 'bf16') : dtype.startsWith('i') ? 2 : 3;
  return [operand, length, number, bitsOf(dtype)];
}

/** The inputs that are read. One that is only overwritten is never loaded. */
function readInputs({ inputs, instructions, outputs }: Spec): number[] {
  const used = new Set<unknown>([...instructions.flat(), ...outputs.map(({ source }) => source)]);
  return [...inputs.keys()].filter((index) => used.has(`x${index}`));
}

function slotOf(spec: Spec, source: Source): number {
  const [kind, index] = [source[0] as keyof typeof firstSlot, Number(source.slice(1))];
  return firstSlot[kind] + (kind === 'x' ? readInputs(spec).indexOf(index) : index);
}

/** The fields of an `Input` that say how it repeats. */
function repetition(shape: readonly number[], { axes }: ProgramInput) {
  const [sizes, strides]: number[][] = [[], []];
  let [length, spanned, period] = [1, 1, 1];
  for (let axis = shape.length - 1; axis >= 0; axis--) {
    if (shape[axis] === 1) continue;
    if (sizes.length > 0 && axes[axis] === strides[0] > 0) sizes[0] *= shape[axis];
    else {
      sizes.unshift(shape[axis]);
      strides.unshift(axes[axis] ? length : 0);
    }
    spanned *= shape[axis];
    if (axes[axis]) [length, period] = [length * shape[axis], spanned];
  }
  const missing = shape.slice(sizes.length);
  return {
    length,
    fields: [...missing.map(() => 1), ...sizes, ...missing.map(() => 0), ...strides, period],
  };
}

/** The output that instruction `at` can write straight into, as nothing later needs what is there. */
function directOutput(spec: Spec, at: number): number {
  const register = spec.instructions[at][1];
  const later = spec.instructions.slice(at + 1);
  if (spec.op === 'reduce' || later.some(([, target]) => target === register)) {
    return programLimits.outputs;
  }
  const output = spec.outputs.findIndex(
    ({ source, into }) => source === `r${register}` && !later.flat().includes(`x${into ?? -1}`),
  );
  return output < 0 ? programLimits.outputs : output;
}

/** Only the `running` instructions of the spec are listed. In a map they are its first. */
function program(spec: Spec, running: Spec['instructions']): Field[] {
  const overwrittenButNeeded = (index: number) =>
    spec.op === 'map' &&
    spec.outputs.some(({ into }) => into === index) &&
    spec.outputs.some(({ source }) => source === `x${index}`);
  const inputs = readInputs(spec).map((index) => {
    const input = spec.inputs[index];
    const { length, fields } = repetition(spec.shape, input);
    return [...elements(`x${index}`, length, input.dtype), overwrittenButNeeded(index), ...fields];
  });
  const instructions = running.map(([operation, register, ...sources], at) => {
    const [a = 0, b = a, c = a] = sources.map((source) => slotOf(spec, source));
    return [operations.indexOf(operation), register, a, b, c, directOutput(spec, at)];
  });
  return [
    ...list(inputs),
    ...list(Array.from({ length: spec.constants }, (_, index) => [`c${index}`])),
    ...['key0', 'key1', 'key2', 'key3'],
    ...list(instructions),
  ];
}

export const map: Encoder<'map'> = (spec) => {
  const length = elementCount(spec.shape);
  const { running, sources, factor, bounds = [-Infinity, Infinity] } = lastStepsOf(spec);
  const outputs = spec.outputs.map(({ dtype, into }, index) => [
    slotOf(spec, sources[index]),
    ...elements(into === undefined ? `y${index}` : `x${into}`, length, dtype),
  ]);
  const factors = list(factor ? [[slotOf(spec, factor)]] : []);
  return [
    length,
    ...program(spec, spec.instructions.slice(0, running)),
    ...list(outputs),
    ...factors,
    ...bounds,
  ];
};

export const reduce: Encoder<'reduce'> = (spec) => {
  const { shape, axis } = spec;
  const { running, terms } = productsOf(spec);
  const outputs = spec.outputs.map(({ kind }, index) => {
    const [source, ...factor] = terms[index].map((term) => slotOf(spec, term));
    const factors = list(factor.map((slot) => [slot]));
    return [source, ...factors, ['sum', 'max', 'min'].indexOf(kind), `y${index}`];
  });
  return [
    ...[elementCount(shape.slice(0, axis)), shape[axis], elementCount(shape.slice(axis + 1))],
    ...program(spec, running),
    ...list(outputs),
  ];
};
