import { type CodeTableName, codeTableNames } from '../code-tables.ts';
import type { DType } from '../dtype.ts';
import { checkChoice, checkInteger } from '../errors.ts';
import { checkSizes, type Contract, type Operand, reads, writes } from './contract.ts';

/**
 * How a group of values maps to codes. With `u` the scaled value:
 *
 * | kind      | scale                    | u                 | code                 | decoded                |
 * | --------- | ------------------------ | ----------------- | -------------------- | ---------------------- |
 * | symmetric | max abs / (2^(bits-1)-1) | x / scale         | round(u)             | code * scale           |
 * | affine    | (max - min) / (2^bits-1) | (x - min) / scale | round(u) - 2^(bits-1) | code * scale + offset |
 * | table     | max abs                  | x / scale         | index of an entry    | table[code] * scale    |
 *
 * The affine offset is `min + 2^(bits-1) * scale`. Its codes are centred on zero so that one signed
 * integer product serves every uniform scheme, unsigned ones included.
 *
 * `round(u)` is clamped to the code range. A scale below 2^-126 is stored as 0, and `u` is then 0.
 * A group that holds NaN or infinity, or whose range overflows f32, gets a non-finite scale and
 * unspecified codes.
 */
export type CodeFormat =
  | { readonly kind: 'symmetric' | 'affine'; readonly bits: number }
  | { readonly kind: 'table'; readonly bits: number; readonly table: CodeTableName };

/** The groups that share a scale in a `[batch, rows, cols]` tensor. */
export interface GroupLayout {
  readonly batch: number;
  readonly rows: number;
  readonly cols: number;
  /**
   * A number cuts each row into runs of that length, the last of which may be short; the scales
   * are `[batch, rows, runs]`. This covers whole tensors, rows, flat blocks and blocks of rows.
   * `column` gives each column of each matrix a scale: `[batch, cols]`.
   */
  readonly group: number | 'column';
}

/**
 * - `nearest`: ties go to the even integer, or to the lower table entry.
 * - `stochastic`: with U = `randomUniform(key0, key1, flat element index)`, `floor(u + U)`. A table
 *   takes the upper of the two entries around `u` when `(u - lower) / (upper - lower) + U >= 1`.
 */
export type Rounding = 'nearest' | 'stochastic';

/**
 * Measures each group of f32 `x`, and writes packed `codes`, f32 `scales` and, if affine, `offsets`.
 * Scalars: `key0` and `key1`, if stochastic.
 */
export interface QuantizeSpec extends GroupLayout {
  readonly op: 'quantize';
  readonly format: CodeFormat;
  readonly rounding: Rounding;
}

/** Decodes `codes`, `scales` and, if affine, `offsets` into f32 `y`. */
export interface DequantizeSpec extends GroupLayout {
  readonly op: 'dequantize';
  readonly format: CodeFormat;
}

/** Scales below this, the smallest normal f32, are stored as zero: GPUs may flush them anyway. */
export const smallestScale = 2 ** -126;

const codeTypes = { signed: ['i1', 'i2', 'i4', 'i8'], unsigned: ['u1', 'u2', 'u4', 'u8'] } as const;

/** The narrowest packed type that holds the codes. */
export function codeType({ kind, bits }: CodeFormat): DType {
  return codeTypes[kind === 'table' ? 'unsigned' : 'signed'][32 - Math.clz32(bits - 1)];
}

export function groupCount({ batch, rows, cols, group }: GroupLayout): number {
  return group === 'column' ? batch * cols : batch * rows * Math.ceil(cols / group);
}

export function checkFormat(format: CodeFormat): void {
  checkChoice('kind', format.kind, ['symmetric', 'affine', 'table']);
  checkInteger('bits', format.bits, format.kind === 'affine' ? 1 : 2, 8);
  if (format.kind === 'table') checkChoice('table', format.table, codeTableNames);
}

function encodedOperands(
  spec: QuantizeSpec | DequantizeSpec,
  operand: typeof reads,
): Record<string, Operand> & { codes: Operand } {
  const { batch, rows, cols, group, format } = spec;
  checkSizes({ batch, rows, cols });
  if (group !== 'column') checkInteger('group', group, 1, cols);
  checkFormat(format);
  const perGroup = operand('f32', groupCount(spec));
  return {
    codes: operand(codeType(format), batch * rows * cols),
    scales: perGroup,
    ...(format.kind === 'affine' && { offsets: perGroup }),
  };
}

export const quantizeContract: Contract<QuantizeSpec> = {
  scalars: ({ rounding }) => (rounding === 'stochastic' ? ['key0', 'key1'] : []),
  operands(spec) {
    checkChoice('rounding', spec.rounding, ['nearest', 'stochastic']);
    const encoded = encodedOperands(spec, writes);
    return { x: reads('f32', encoded.codes.length), ...encoded };
  },
};

export const dequantizeContract: Contract<DequantizeSpec> = {
  operands(spec) {
    const encoded = encodedOperands(spec, reads);
    return { ...encoded, y: writes('f32', encoded.codes.length) };
  },
};
