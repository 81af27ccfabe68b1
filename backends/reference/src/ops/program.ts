import {
  decodeValues,
  type DType,
  elementCount,
  encodeValues,
  integerRange,
  isFloat,
  type MapSpec,
  type Operation,
  randomUniform,
  type ReduceSpec,
  roundTiesToEven,
  type Scalars,
  type Source,
} from '@lowbit/core';
import { type Arrays, clamp, tabulate } from '../arrays.ts';

const arithmetic: Record<
  Exclude<Operation, `uniform${number}`>,
  (a: number, b: number, c: number) => number
> = {
  add: (a, b) => a + b,
  sub: (a, b) => a - b,
  mul: (a, b) => a * b,
  div: (a, b) => a / b,
  mulAdd: (a, b, c) => a * b + c,
  min: (a, b) => Math.min(a, b),
  max: (a, b) => Math.max(a, b),
  clamp,
  abs: Math.abs,
  sign: Math.sign,
  sqrt: Math.sqrt,
  exp: Math.exp,
  log: Math.log,
  tanh: Math.tanh,
  floor: Math.floor,
  round: roundTiesToEven,
  less: (a, b) => Number(a < b),
  lessEqual: (a, b) => Number(a <= b),
  equal: (a, b) => Number(a === b),
  select: (test, a, b) => (test !== 0 ? a : b),
};

/** An input's values at the full shape. */
function broadcast(
  values: ArrayLike<number>,
  shape: readonly number[],
  axes: readonly boolean[],
): Float32Array {
  return tabulate(elementCount(shape), (flat) => {
    let [index, stride] = [0, 1];
    for (let axis = shape.length - 1; axis >= 0; flat = Math.floor(flat / shape[axis--])) {
      if (!axes[axis]) continue;
      index += (flat % shape[axis]) * stride;
      stride *= shape[axis];
    }
    return values[index];
  });
}

/** The value of each output at every element. */
export function runProgram(
  spec: MapSpec | ReduceSpec,
  inputs: Arrays,
  scalars: Scalars,
): Float32Array[] {
  const length = elementCount(spec.shape);
  const values: Record<Source, Float32Array> = {};
  for (const [i, { axes }] of spec.inputs.entries())
    values[`x${i}`] = broadcast(inputs[`x${i}`], spec.shape, axes);
  for (let i = 0; i < spec.constants; i++)
    values[`c${i}`] = new Float32Array(length).fill(scalars[`c${i}`]);
  for (const [operation, register, ...sources] of spec.instructions) {
    if (operation === 'uniform0' || operation === 'uniform1') {
      const [key0, key1] =
        operation === 'uniform0' ? [scalars.key0, scalars.key1] : [scalars.key2, scalars.key3];
      values[`r${register}`] = tabulate(length, (i) => randomUniform(key0, key1, i));
    } else {
      const [a, b = a, c = a] = sources.map((source) => values[source]);
      const apply = arithmetic[operation];
      values[`r${register}`] = tabulate(length, (i) => apply(a[i], b[i], c[i]));
    }
  }
  return spec.outputs.map(({ source }) => values[source]);
}

function storedAs(dtype: DType, values: Float32Array): ArrayLike<number> {
  if (isFloat(dtype)) return decodeValues(dtype, encodeValues(dtype, values), values.length);
  const [min, max] = integerRange(dtype);
  return Int32Array.from(values, (value) => clamp(roundTiesToEven(value), min, max));
}

export function map(spec: MapSpec, inputs: Arrays, scalars: Scalars): Arrays {
  const results = runProgram(spec, inputs, scalars);
  return Object.fromEntries(
    spec.outputs.map(({ dtype, into }, i) => [
      into === undefined ? `y${i}` : `x${into}`,
      storedAs(dtype, results[i]),
    ]),
  );
}

const combine = { sum: arithmetic.add, max: arithmetic.max, min: arithmetic.min };

export function reduceAlong(
  { shape, axis }: ReduceSpec,
  kind: keyof typeof combine,
  values: Float32Array,
): Float32Array {
  const [length, inner] = [shape[axis], elementCount(shape.slice(axis + 1))];
  return tabulate(values.length / length, (kept) => {
    const start = Math.floor(kept / inner) * length * inner + (kept % inner);
    let result = values[start];
    for (let i = 1; i < length; i++) result = combine[kind](result, values[start + i * inner], 0);
    return result;
  });
}

export function reduce(spec: ReduceSpec, inputs: Arrays, scalars: Scalars): Arrays {
  const results = runProgram(spec, inputs, scalars);
  return Object.fromEntries(
    spec.outputs.map(({ kind }, i) => [`y${i}`, reduceAlong(spec, kind, results[i])]),
  );
}
