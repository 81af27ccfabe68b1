// The numbers that a caller gives for a tensor: flat, or as lists of lists.
import { describeArgument, isArrayLike, isNumberArray } from './arguments.ts';
import { type DType, elementCount, isFloat } from './dtype.ts';
import { badInput } from './errors.ts';

/** One number for each element, in lists nested to any depth. A lone number has the shape `[]`. */
export type NestedValues = number | ArrayLike<NestedValues>;

const maxDepth = 32;

/** The least magnitude of an f32 that rounds to infinity. */
const overflowsFrom = { f32: Infinity, f16: 65_520, bf16: (2 - 2 ** -8) * 2 ** 127 };

function shapeOf(values: unknown): number[] {
  const shape: number[] = [];
  for (let part = values; isArrayLike(part); part = part[0]) {
    if (shape.push(part.length) > maxDepth) {
      throw badInput(`values are nested more than ${maxDepth} deep`);
    }
  }
  return shape;
}

/** Booleans count as 1 and 0, and a bigint as its value if a number holds that. */
function numberOf(value: unknown): number | undefined {
  if (typeof value === 'number') return value;
  if (typeof value === 'boolean') return Number(value);
  return typeof value === 'bigint' && Number.isSafeInteger(Number(value))
    ? Number(value)
    : undefined;
}

/** The numbers in row-major order, and the shape of their nesting. A typed array is not copied. */
export function flattened(values: NestedValues): { flat: ArrayLike<number>; shape: number[] } {
  if (isNumberArray(values)) return { flat: values, shape: [values.length] };
  const shape = shapeOf(values);
  const flat = new Float64Array(elementCount(shape));
  const path: number[] = [];
  let count = 0;
  const refuse = (part: unknown, wanted: string) => {
    const found = isArrayLike(part) ? `a list of ${part.length}` : describeArgument(part);
    const place = path.map((index) => `[${index}]`).join('');
    return badInput(`values${place} must be ${wanted}, not ${found}`);
  };
  const visit = (part: unknown, axis: number): void => {
    if (axis === shape.length) {
      const value = numberOf(part);
      if (value === undefined) throw refuse(part, axis === 0 ? 'a list of numbers' : 'a number');
      flat[count++] = value;
      return;
    }
    if (!isArrayLike(part) || part.length !== shape[axis]) {
      throw refuse(part, `a list of ${shape[axis]} like the first`);
    }
    for (let index = 0; index < part.length; index++) {
      path[axis] = index;
      visit(part[index], axis + 1);
    }
    path.length = axis;
  };
  visit(values, 0);
  return { flat, shape };
}

/** Refuses a finite value that a float type would turn into infinity. */
export function checkFloatRange(dtype: DType, values: ArrayLike<number>): void {
  if (!isFloat(dtype)) return;
  const limit = overflowsFrom[dtype];
  for (let i = 0; i < values.length; i++) {
    if (Math.abs(Math.fround(values[i])) >= limit && Number.isFinite(values[i])) {
      throw badInput(`element ${i} is ${values[i]}, which is past the range of ${dtype}`);
    }
  }
}
