// Checks of the plain values that settings and public functions take.
import { badInput, checkChoice, describeValue, Device, Tensor } from '@lowbit/core';

export type Check = (name: string, value: unknown) => void;

export function number(description: string, holds: (value: number) => boolean): Check {
  return (name, value) => {
    if (typeof value !== 'number' || !Number.isFinite(Math.fround(value)) || !holds(value)) {
      throw badInput(
        `${name} must be ${description}, not ${typeof value === 'string' ? JSON.stringify(value) : describeValue(value)}`,
      );
    }
  };
}

export function oneOf(...choices: unknown[]): Check {
  return (name, value) => checkChoice(name, value, choices);
}

/** Refuses all but a list or a typed array of numbers. */
export function checkNumbers(name: string, values: unknown): void {
  const list = values as ArrayLike<unknown> | undefined;
  const listed =
    typeof list === 'object' && typeof list?.length === 'number' && !(list instanceof Tensor);
  if (
    listed &&
    (ArrayBuffer.isView(list)
      ? typeof (list[0] ?? 0) === 'number'
      : Array.from(list).every((value) => typeof value === 'number'))
  )
    return;
  throw badInput(`${name} must be a flat list of numbers`);
}

export function checkDevice(device: unknown): void {
  if (!(device instanceof Device))
    throw badInput('the first argument must be a device from openDevice');
}

export const checkNonNegative = number('0 or more', (value) => value >= 0);
export const checkPositive = number('above 0', (value) => value > 0);
export const checkProbability = number('from 0 to 1', (value) => value >= 0 && value <= 1);
export const checkFlag = oneOf(true, false);
