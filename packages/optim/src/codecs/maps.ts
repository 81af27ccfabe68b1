// Code maps: ascending values, among which a normalized element is rounded.
import { checkInteger, codeTable } from '@lowbit/core';
import { checkFlag, checkPositive } from '../checks.ts';

function checked(bits: number): number {
  checkInteger('bits', bits, 2, 8);
  return bits;
}

/** Tables of the values that codes stand for, to give to `scalarCodec` as its `map`. */
export const codeMaps = {
  /** Dettmers et al. (2022). The signed one has +1 but no -1. */
  dynamic(bits: number, signed: boolean): number[] {
    checkFlag('signed', signed ?? false);
    return [...codeTable(signed ? 'dynamic-signed' : 'dynamic-unsigned', checked(bits)).values];
  },

  /** The unsigned dynamic map with its 0 raised to the next entry. */
  dynamicNonzero(bits: number): number[] {
    const values = codeMaps.dynamic(bits, false);
    return values.with(0, values[1]);
  },

  /** Evenly spaced, with 0 and both ends. */
  linear(bits: number, signed: boolean): number[] {
    checkFlag('signed', signed ?? false);
    if (!signed) return codeMaps.power(bits, false, 1);
    const top = 2 ** (checked(bits) - 1) - 1;
    return Array.from({ length: 2 * top + 1 }, (_, code) => code / top - 1);
  },

  linearNonzero(bits: number): number[] {
    return [...codeTable('linear-nonzero', checked(bits)).values];
  },

  /** Evenly spaced values raised to `exponent`. The signed one has 0 for its last negative entry. */
  power(bits: number, signed: boolean, exponent = 2): number[] {
    checkFlag('signed', signed ?? false);
    checkPositive('exponent', exponent);
    const size = 2 ** checked(bits);
    return Array.from({ length: size }, (_, code) => {
      const even = code / (size - 1);
      if (!signed) return even ** exponent;
      return code === size / 2 - 1 ? 0 : Math.sign(even - 0.5) * Math.abs(2 * even - 1) ** exponent;
    });
  },

  /** Quantiles of the normal distribution, to two decimals. */
  nf4(): number[] {
    return [-100, -70, -53, -39, -28, -18, -9, 0, 8, 16, 25, 34, 44, 56, 72, 100].map(
      (x) => x / 100,
    );
  },
};
