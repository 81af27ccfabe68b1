// Products of the forms that a model's weights are stored in: bf16, and codes with block scales.
import { type SignedCodeType, signedCodeTypes } from '../dtype.ts';
import { badInput, checkChoice, checkInteger } from '../errors.ts';
import { checkSizes, type Contract, maxElements, type Operand, reads, writes } from './contract.ts';

/** One side of a product: logically `[batch, rows, k]`, where `rows` is m for a and n for b. */
export interface MixedOperand {
  readonly dtype: 'f32' | 'bf16' | SignedCodeType;
  /** `transposed` is stored `[batch, k, rows]`. */
  readonly layout: 'rows' | 'transposed';
  /**
   * Each run of so many codes, in the order that they are stored, has one f32 scale. The last run
   * may be short. It is 0 for floats.
   */
  readonly block: number;
  /** Whether each scale comes with an offset: value = code * scale + offset. */
  readonly offsets: boolean;
}

/**
 * f32 `c[batch, m, n] = a * transpose(b)`. Operands: `a`, `aScales`, `aOffsets`, the same for `b`,
 * and `c`.
 */
export interface MixedProduct {
  readonly batch: number;
  readonly m: number;
  readonly n: number;
  readonly k: number;
  readonly a: MixedOperand;
  readonly b: MixedOperand;
}

/**
 * A float a times any b, whose blocks may lie along either axis. Values are widened to f32, and
 * multiplied and summed as f32. Subnormal values, products and sums may be taken as zero.
 */
export interface WideningGemmSpec extends MixedProduct {
  readonly op: 'widening-gemm';
}

/**
 * Codes on both sides, stored as rows, with `k` and both blocks multiples of {@link blockGemmRun}.
 * Codes are multiplied as integers, exactly. Sums within a block are then scaled and added in f32.
 */
export interface BlockGemmSpec extends MixedProduct {
  readonly op: 'block-gemm';
}

/** So many neighbours on the summed axis of a `block-gemm` always share their scales. */
export const blockGemmRun = 32;

const floatSides = ['f32', 'bf16'] as const;

function sideOperands(name: 'a' | 'b', spec: MixedProduct): Record<string, Operand> {
  const { dtype, layout, block, offsets } = spec[name];
  const length = spec.batch * (name === 'a' ? spec.m : spec.n) * spec.k;
  checkChoice(`the type of ${name}`, dtype, [...floatSides, ...signedCodeTypes]);
  checkChoice(`the layout of ${name}`, layout, ['rows', 'transposed']);
  if (dtype === 'f32' || dtype === 'bf16') {
    if (block !== 0 || offsets) throw badInput(`${name} is ${dtype}, and only codes have scales`);
    return { [name]: reads(dtype, length) };
  }
  checkInteger(`the block of ${name}`, block, 1, maxElements);
  const perBlock = reads('f32', Math.ceil(length / block));
  return {
    [name]: reads(dtype, length),
    [`${name}Scales`]: perBlock,
    ...(offsets && { [`${name}Offsets`]: perBlock }),
  };
}

function productOperands(spec: MixedProduct): Record<string, Operand> {
  const { batch, m, n, k } = spec;
  checkSizes({ batch, m, n, k });
  return {
    ...sideOperands('a', spec),
    ...sideOperands('b', spec),
    c: writes('f32', batch * m * n),
  };
}

export const wideningGemmContract: Contract<WideningGemmSpec> = {
  operands(spec) {
    checkChoice('the type of a', spec.a.dtype, floatSides);
    return productOperands(spec);
  },
};

export const blockGemmContract: Contract<BlockGemmSpec> = {
  operands(spec) {
    for (const name of ['a', 'b'] as const) {
      const { dtype, layout, block } = spec[name];
      checkChoice(`the type of ${name}`, dtype, signedCodeTypes);
      checkChoice(`the layout of ${name}`, layout, ['rows']);
      if (spec.k % blockGemmRun !== 0 || block % blockGemmRun !== 0) {
        throw badInput(
          `an integer product with scales along k needs k (${spec.k}) and the block of ${name} ` +
            `(${block}) to be multiples of ${blockGemmRun}; a float a takes any`,
        );
      }
    }
    return productOperands(spec);
  },
};
