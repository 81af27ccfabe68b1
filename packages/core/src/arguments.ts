// Checks of positional arguments. They run on every call, so each is one test until it fails.
import { badInput, describeValue } from './errors.ts';

/** As `describeValue`, but a string is quoted, since "2" and "true" would look right. */
export function describeArgument(value: unknown): string {
  return typeof value === 'string' ? JSON.stringify(value.slice(0, 40)) : describeValue(value);
}

function refuseSurplus(signature: string, given: ArrayLike<unknown>, most: number): void {
  const [value, index, list, ...rest] = Array.from(given);
  // `list.map(dequantize)` adds an index and the list, which ask for nothing.
  const isCallback = Array.isArray(list) && typeof index === 'number' && list[index] === value;
  if (most === 1 && isCallback && rest.length === 0) return;
  const surplus = Array.from(given).findIndex((other, at) => at >= most && other !== undefined);
  if (surplus < 0) return;
  throw badInput(
    `${signature} has no argument ${surplus + 1}, but was given ${describeArgument(given[surplus])}`,
  );
}

/** Refuses what follows the first `most` of a function's `arguments`. */
export function checkArguments(signature: string, given: ArrayLike<unknown>, most: number): void {
  if (given.length > most) refuseSurplus(signature, given, most);
}

export function checkFlag(name: string, value: unknown): void {
  if (typeof value !== 'boolean') {
    throw badInput(`${name} must be true or false, not ${describeArgument(value)}`);
  }
}

/** A finite number. Either limit may be infinite. */
export function checkNumber(name: string, value: number, min = -Infinity, max = Infinity): void {
  if (Number.isFinite(value) && value >= min && value <= max) return;
  const from = min > -Infinity ? ` from ${min}` : '';
  const to = max < Infinity ? ` to ${max}` : '';
  throw badInput(`${name} must be a finite number${from}${to}, not ${describeArgument(value)}`);
}

export function checkList(name: string, value: unknown): void {
  if (!Array.isArray(value))
    throw badInput(`${name} must be a list, not ${describeArgument(value)}`);
}

export function checkFunction(name: string, value: unknown): void {
  if (typeof value !== 'function') {
    throw badInput(`${name} must be a function, not ${describeArgument(value)}`);
  }
}

/** An array, a typed array, or anything else with a length and a first element. */
export function isArrayLike(value: unknown): value is ArrayLike<unknown> {
  if (typeof value !== 'object' || value === null || !('length' in value)) return false;
  return (
    value.length === 0 || (Number.isInteger(value.length) && (0 in value || Array.isArray(value)))
  );
}

/** Whether every element is sure to be a number. */
export function isNumberArray(value: unknown): value is ArrayLike<number> {
  return ArrayBuffer.isView(value) && typeof (value as Uint8Array)[0] === 'number';
}

/** A flat list of numbers on the host. */
export function checkNumbers(name: string, values: ArrayLike<number>): void {
  if (isNumberArray(values as unknown)) return;
  if (!isArrayLike(values as unknown)) {
    throw badInput(
      `${name} must be a list of numbers, as a tensor's read() gives, not ${describeArgument(values)}`,
    );
  }
  for (let i = 0; i < values.length; i++) {
    if (typeof values[i] === 'number') continue;
    throw badInput(`element ${i} of ${name} is ${describeArgument(values[i])}, not a number`);
  }
}

/** `kind` is a class, and `what` says what its instances are called. */
export function checkInstance(
  name: string,
  value: unknown,
  kind: { [Symbol.hasInstance](value: unknown): boolean },
  what: string,
): void {
  if (!kind[Symbol.hasInstance](value)) {
    throw badInput(`${name} must be ${what}, not ${describeArgument(value)}`);
  }
}
