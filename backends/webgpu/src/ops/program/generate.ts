// Writes the WGSL of a program. Sizes, strides, constants and keys stay in the uniform, so the text
// depends only on the instructions, the types and how each input is repeated.
import {
  bitsOf,
  type DType,
  elementCount,
  integerRange,
  isFloat,
  type Program,
  type ProgramInput,
  programLimits,
  type ReduceSpec,
  type Source,
} from '@lowbit/core';

export interface Target {
  /** The storage variable: an input's, if that is overwritten. */
  readonly name: string;
  readonly source: Source;
  readonly dtype: DType;
}

/** Moves the axes of size 1 to the front, so that the last axis is the one that memory runs along. */
export function squeezed({ shape, inputs, constants, instructions }: Program): Program {
  const axes = [...shape.keys()];
  const order = [
    ...axes.filter((axis) => shape[axis] === 1),
    ...axes.filter((axis) => shape[axis] > 1),
  ];
  return {
    shape: order.map((axis) => shape[axis]),
    inputs: inputs.map((input) => ({
      ...input,
      axes: order.map((axis) => input.axes[axis] && shape[axis] > 1),
    })),
    constants,
    instructions,
  };
}

/** How an input of a squeezed program covers the shape. `rows` runs along the last axis. */
export function coverage({ axes }: ProgramInput, shape: readonly number[]) {
  if (shape.every((size, axis) => axes[axis] || size === 1)) return 'full';
  if (!axes.includes(true)) return 'single';
  return axes.at(-1) ? 'rows' : 'columns';
}

export function programParams({ shape, inputs }: Program) {
  const strides = inputs.map(
    ({ axes }, i) =>
      [
        `strides${i}`,
        axes.map((has, axis) =>
          has ? elementCount(shape.filter((_, later) => later > axis && axes[later])) : 0,
        ),
      ] as const,
  );
  return { shape, ...Object.fromEntries(strides) };
}

function decoded(dtype: DType, fields: string): string {
  if (dtype === 'f32') return fields;
  if (isFloat(dtype)) return `fromHalves(${fields}, ${dtype === 'f16'})`;
  return dtype.startsWith('u')
    ? `fromUnsigned(${fields})`
    : `fromSigned(${fields}, ${bitsOf(dtype)})`;
}

function encoded(dtype: DType, bits: string): string {
  if (dtype === 'f32') return bits;
  if (isFloat(dtype)) return `toHalves(${bits}, ${dtype === 'f16'})`;
  return `lowBits(toInteger(${bits}, ${integerRange(dtype).join(', ')}), ${bitsOf(dtype)})`;
}

function fetched(i: number, covers: ReturnType<typeof coverage>, aligned: boolean): string {
  if (covers === 'full') return `load_x${i}(at, end)`;
  if (covers === 'single') return `vec4u(element_x${i}(0))`;
  const indices = `indicesAt(place, params.strides${i})`;
  if (!aligned) return `gather_x${i}(${indices})`;
  return covers === 'rows'
    ? `load_x${i}(${indices}.x, SIGN)`
    : `vec4u(element_x${i}(${indices}.x))`;
}

/** Declares the operands of a squeezed program, and defines `evaluate` and `storeOutputs`. */
export function programSource(
  program: Program,
  targets: readonly Target[],
  aligned: boolean,
  outputType: 'Elements' | 'Unaligned',
): string {
  const { shape, inputs, instructions } = program;
  const covers = inputs.map((input) => coverage(input, shape));
  const constants = Array.from({ length: program.constants }, (_, i) => `c${i}`);
  const registers = Array.from({ length: programLimits.registers }, (_, i) => `r${i}`);
  const fields = [
    ...inputs.map((_, i) => `strides${i}: vec4u`),
    ...constants.map((name) => `${name}: f32`),
  ];
  const valueOf = (source: string) => `value_${source}`;
  const declare = (name: string, type: string, dtype: DType) => {
    const access = targets.some((target) => target.name === name) ? 'read_write' : 'read';
    return `var<storage, ${access}> ${name}: ${type}<${bitsOf(dtype)}>;`;
  };
  return [
    `struct Params { ${fields.join(', ')} }`,
    ...inputs.map(({ dtype }, i) =>
      declare(
        `x${i}`,
        covers[i] === 'full' || covers[i] === 'rows' ? 'Elements' : 'Unaligned',
        dtype,
      ),
    ),
    ...targets
      .filter(({ name }) => name.startsWith('y'))
      .map(({ name, dtype }) => declare(name, outputType, dtype)),
    'fn evaluate(at: u32, end: u32) -> Outputs {',
    '  let place = coordinatesOf(at, end);',
    ...inputs.map(
      ({ dtype }, i) =>
        `  let ${valueOf(`x${i}`)} = ${decoded(dtype, fetched(i, covers[i], aligned))};`,
    ),
    ...constants.map((name) => `  let ${valueOf(name)} = asBits(vec4f(params.${name}));`),
    ...registers.map((name) => `  var ${valueOf(name)}: vec4u;`),
    ...instructions.map(
      ([operation, register, ...sources]) =>
        `  ${valueOf(`r${register}`)} = op_${operation}(${sources.map(valueOf).join(', ') || 'at'});`,
    ),
    `  return Outputs(${targets.map(({ source }) => valueOf(source)).join(', ')});`,
    '}',
    'fn storeOutputs(at: u32, end: u32, outputs: Outputs) {',
    ...targets.map(
      ({ name, dtype }, i) => `  store_${name}(at, end, ${encoded(dtype, `outputs[${i}]`)});`,
    ),
    '}',
  ].join('\n');
}

const reductions = {
  sum: { operation: 'add', neutral: '0' },
  max: { operation: 'max', neutral: 'SIGN | INFINITY' },
  min: { operation: 'min', neutral: 'INFINITY' },
};

/** Defines `neutral` and `combine`, which leaves `a` as it is where `counted` is false. */
export function reductionSource(outputs: ReduceSpec['outputs']): string {
  const chosen = outputs.map(({ kind }) => reductions[kind]);
  const combined = chosen.map(
    ({ operation }, i) => `select(a[${i}], op_${operation}(a[${i}], b[${i}]), counted)`,
  );
  return [
    `fn neutral() -> Outputs { return Outputs(${chosen.map(({ neutral }) => `vec4u(${neutral})`).join(', ')}); }`,
    `fn combine(a: Outputs, b: Outputs, counted: vec4<bool>) -> Outputs { return Outputs(${combined.join(', ')}); }`,
  ].join('\n');
}
