import { describeArgument } from './arguments.ts';
import { badInput } from './errors.ts';

export function paddedFront<T>(list: readonly T[], length: number, filler: T): T[] {
  const padded: T[] = [];
  for (let i = list.length - length; i < list.length; i++) padded.push(i < 0 ? filler : list[i]);
  return padded;
}

/** An axis counted from the end if negative. */
export function axisOf({ shape }: { shape: readonly number[] }, axis: number): number {
  if (!Number.isInteger(axis) || axis < -shape.length || axis >= shape.length) {
    throw badInput(`[${shape.join(', ')}] has no axis ${describeArgument(axis)}`);
  }
  return axis < 0 ? axis + shape.length : axis;
}

export function sameShape(a: readonly number[], b: readonly number[]): boolean {
  return a.length === b.length && a.every((size, axis) => size === b[axis]);
}
