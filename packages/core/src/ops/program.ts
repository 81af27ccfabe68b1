// `map` and `reduce` run a short program on every element. They carry all pointwise work, so a new
// layer or quantizer needs no new kernel. Build programs with `lazy`, not by hand.
import { type DType, dtypes, elementCount } from '../dtype.ts';
import { badInput, checkChoice, checkInteger } from '../errors.ts';
import { checkSizes, type Contract, type Operand, reads, updates, writes } from './contract.ts';

/**
 * Each operation's number of sources. All arithmetic is f32.
 *
 * - `mulAdd(a, b, c)` is `a b + c`, fused or not. `round` sends ties to even.
 * - `min`, `max`, `clamp(x, low, high)` and `sign` give NaN for a NaN. `sign(0)` is 0.
 * - Comparisons give 1 or 0, and `select(test, a, b)` gives `a` where `test` is not 0.
 * - `div` and `sqrt` are within 3 ULP. `log` and `tanh` are within 1e-6 times the larger of 1 and
 *   the result, and `exp` within 1e-5 times the result. Subnormals may be flushed.
 * - `uniform0` and `uniform1` are `randomUniform` of the element's flat index in `shape`, under the
 *   scalars `key0` and `key1`, or `key2` and `key3`.
 */
export const operationArity = {
  add: 2,
  sub: 2,
  mul: 2,
  div: 2,
  mulAdd: 3,
  min: 2,
  max: 2,
  clamp: 3,
  abs: 1,
  sign: 1,
  sqrt: 1,
  exp: 1,
  log: 1,
  tanh: 1,
  floor: 1,
  round: 1,
  less: 2,
  lessEqual: 2,
  equal: 2,
  select: 3,
  uniform0: 0,
  uniform1: 0,
} as const;

export type Operation = keyof typeof operationArity;
export const operations = Object.keys(operationArity) as Operation[];

/** An input operand `x`, a scalar `c` given at launch, or a register `r`. */
export type Source = `${'x' | 'c' | 'r'}${number}`;

/** The target register may also be one of the sources. */
export type Instruction = readonly [operation: Operation, register: number, ...sources: Source[]];

export const programLimits = {
  axes: 4,
  /** Inputs and new outputs together: WebGPU binds 8 buffers by default. */
  tensors: 7,
  outputs: 4,
  constants: 16,
  registers: 8,
  instructions: 48,
} as const;

/** What a program can read and write. */
export const programTypes = dtypes.filter((dtype) => dtype !== 'u10' && dtype !== 'u12');

export interface ProgramInput {
  /** Read as f32. */
  readonly dtype: DType;
  /** For each axis of the shape, whether the input has it. It is repeated along the others. */
  readonly axes: readonly boolean[];
}

export interface Program {
  /** Always {@link programLimits.axes} sizes; leading ones are 1 where fewer are needed. */
  readonly shape: readonly number[];
  readonly inputs: readonly ProgramInput[];
  readonly constants: number;
  readonly instructions: readonly Instruction[];
}

/**
 * Writes each output at the full shape, as `y0`, `y1`… by its place in `outputs`. An integer output
 * is rounded to nearest even and saturates; it is unspecified for NaN, so keep a float beside it.
 */
export interface MapSpec extends Program {
  readonly op: 'map';
  readonly outputs: readonly {
    readonly source: Source;
    readonly dtype: DType;
    /** Overwrites this input, which has the full shape and this type, in place of a `y`. */
    readonly into?: number;
  }[];
}

/**
 * Reduces each output along one axis into f32 `y0`, `y1`…, in an order that the shape alone fixes.
 * Long sums are taken in blocks, so that their error hardly grows with the length. NaN spreads.
 */
export interface ReduceSpec extends Program {
  readonly op: 'reduce';
  readonly axis: number;
  readonly outputs: readonly { readonly source: Source; readonly kind: 'sum' | 'max' | 'min' }[];
}

function checkProgram(spec: MapSpec | ReduceSpec): void {
  const { shape, inputs, constants, instructions, outputs } = spec;
  checkChoice('the number of axes', shape.length, [programLimits.axes]);
  for (const size of shape) checkSizes({ 'an axis': size });
  checkSizes({ 'the number of elements': elementCount(shape) });
  const written = outputs.filter((output) => !('into' in output && output.into !== undefined));
  checkInteger("a program's tensors", inputs.length + written.length, 1, programLimits.tensors);
  checkInteger("a program's outputs", outputs.length, 1, programLimits.outputs);
  checkInteger("a program's constants", constants, 0, programLimits.constants);
  checkInteger("a program's operations", instructions.length, 0, programLimits.instructions);
  const defined: string[] = [...inputs.map((_, i) => `x${i}`), ...constantNames(spec)];
  for (const [operation, register, ...sources] of instructions) {
    checkChoice('an operation', operation, operations);
    checkChoice(`the number of sources of ${operation}`, sources.length, [
      operationArity[operation],
    ]);
    checkInteger("a program's registers", register + 1, 1, programLimits.registers);
    for (const source of sources) checkChoice('a source', source, defined);
    defined.push(`r${register}`);
  }
  for (const { source } of outputs) checkChoice('a source', source, defined);
  for (const { dtype, axes } of inputs) {
    checkChoice('the type of an input', dtype, programTypes);
    checkChoice('the axes of an input', axes.length, [programLimits.axes]);
  }
}

function constantNames({ constants }: Program): string[] {
  return Array.from({ length: constants }, (_, i) => `c${i}`);
}

function programScalars(program: Program): string[] {
  const uses = (wanted: Operation) =>
    program.instructions.some(([operation]) => operation === wanted);
  return [
    ...constantNames(program),
    ...(uses('uniform0') ? ['key0', 'key1'] : []),
    ...(uses('uniform1') ? ['key2', 'key3'] : []),
  ];
}

function inputOperands(spec: MapSpec | ReduceSpec): Record<string, Operand> {
  checkProgram(spec);
  const lengthOf = ({ axes }: ProgramInput) =>
    elementCount(spec.shape.filter((_, axis) => axes[axis]));
  return Object.fromEntries(
    spec.inputs.map((input, i) => [`x${i}`, reads(input.dtype, lengthOf(input))]),
  );
}

export const mapContract: Contract<MapSpec> = {
  scalars: programScalars,
  operands(spec) {
    const operands = inputOperands(spec);
    const length = elementCount(spec.shape);
    for (const [index, { dtype, into }] of spec.outputs.entries()) {
      checkChoice('the type of an output', dtype, programTypes);
      if (into === undefined) {
        operands[`y${index}`] = writes(dtype, length);
        continue;
      }
      const input = operands[`x${into}`] as Operand | undefined;
      if (input?.access !== 'read' || input.dtype !== dtype || input.length !== length) {
        throw badInput('a tensor can be overwritten only once, with values of its own size');
      }
      operands[`x${into}`] = updates(dtype, length);
    }
    return operands;
  },
};

export const reduceContract: Contract<ReduceSpec> = {
  scalars: programScalars,
  operands(spec) {
    const operands = inputOperands(spec);
    checkInteger('axis', spec.axis, 0, programLimits.axes - 1);
    for (const [index, { kind }] of spec.outputs.entries()) {
      checkChoice('a reduction', kind, ['sum', 'max', 'min']);
      operands[`y${index}`] = writes('f32', elementCount(spec.shape) / spec.shape[spec.axis]);
    }
    return operands;
  },
};
