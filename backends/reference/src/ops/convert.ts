import { type ConvertSpec, decodeValues, encodeValues } from '@lowbit/core';
import type { Arrays } from '../arrays.ts';

export function convert({ to, length }: ConvertSpec, { x }: Arrays): Arrays {
  return { y: decodeValues(to, encodeValues(to, x), length) };
}
