import { checkArguments } from './arguments.ts';
import { checkChoice, checkInteger } from './errors.ts';

export const codeTableNames = ['dynamic-signed', 'dynamic-unsigned', 'linear-nonzero'] as const;

/**
 * - `dynamic-signed`, `dynamic-unsigned`: the dynamic-exponent maps of Dettmers et al. (2022).
 *   The signed one holds +1 but not -1.
 * - `linear-nonzero`: (i + 1) / 2^bits, for values that must never decode to zero.
 */
export type CodeTableName = (typeof codeTableNames)[number];

export interface CodeTable {
  /** 2^bits ascending values. A code is an index into them. */
  readonly values: Float32Array;
  /** The 2^bits - 1 f32 midpoints. The nearest code is the number of them strictly below a value. */
  readonly midpoints: Float32Array;
}

function dynamicExponent(bits: number, signed: boolean): number[] {
  const values = [0, 1];
  for (let exponent = 0, decade = 1; exponent <= bits - 2; exponent++, decade *= 10) {
    const steps = 1 << (bits - exponent - (signed ? 2 : 1));
    for (let step = 0; step < steps; step++) {
      const value = (0.1 + (0.9 * (step + 0.5)) / steps) / decade;
      values.push(...(signed ? [value, -value] : [value]));
    }
  }
  return values.sort((a, b) => a - b);
}

/** The `2^bits` values that the codes of a built-in table stand for, and their midpoints. */
export function codeTable(name: CodeTableName, bits: number): CodeTable {
  checkArguments('codeTable(name, bits)', arguments, 2);
  checkChoice('the table', name, codeTableNames);
  checkInteger('bits', bits, 1, 16);
  const size = 1 << bits;
  const values = Float32Array.from(
    name === 'linear-nonzero'
      ? Array.from({ length: size }, (_, code) => (code + 1) / size)
      : dynamicExponent(bits, name === 'dynamic-signed'),
  );
  return { values, midpoints: values.subarray(1).map((next, code) => (values[code] + next) / 2) };
}
