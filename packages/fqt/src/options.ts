import { badInput } from '@lowbit/core';

export function checkRange(name: string, value: number, min: number, max: number): void {
  if (typeof value !== 'number' || !(value >= min && value <= max)) {
    throw badInput(`${name} must be a number from ${min} to ${max}, not ${value}`);
  }
}
