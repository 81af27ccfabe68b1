import { roundUp, type SignedCodeType, signedCodeTypes } from '../dtype.ts';
import { badInput, checkChoice, checkInteger } from '../errors.ts';
import { checkSizes, type Contract, type Operand, reads, writes } from './contract.ts';

/** One side of a product: logically `[batch, rows, k]`, where `rows` is m for a and n for b. */
export interface GemmOperand {
  readonly dtype: 'f32' | SignedCodeType;
  /** `transposed` is stored `[batch, k, rows]`. `prepacked`, for b alone, comes from `prepack`. */
  readonly layout: 'rows' | 'transposed' | 'prepacked';
  /** Integer codes have one f32 scale in all, or `[batch, rows]` of them. `none` means 1. */
  readonly scales: 'none' | 'tensor' | 'row';
  /** Whether each scale comes with an offset: value = code * scale + offset. */
  readonly offsets: boolean;
}

/**
 * `c[batch, m, n] = a * transpose(b)`, with both sides f32 or both packed integer codes. Operands:
 * `a`, `aScales`, `aOffsets`, the same for `b`, and `c`.
 *
 * Codes are multiplied as integers, exactly, over their whole range. An `i32` result is the plain
 * sum. An `f32` result applies scales and offsets afterwards, using the row sums of the codes, and
 * splits a `k` that could overflow i32. A product of two `i1` sides counts bits, and never widens.
 */
export interface GemmSpec {
  readonly op: 'gemm';
  readonly batch: number;
  readonly m: number;
  readonly n: number;
  readonly k: number;
  readonly a: GemmOperand;
  readonly b: GemmOperand;
  readonly result: 'f32' | 'i32';
}

/**
 * Rearranges the codes `b`, logically `[n, k]`, into `packed` for repeated products. The layout
 * within {@link prepackedBytes} is the device's own, and may leave bytes unwritten.
 */
export interface PrepackSpec {
  readonly op: 'prepack';
  readonly n: number;
  readonly k: number;
  readonly dtype: SignedCodeType;
  readonly layout: 'rows' | 'transposed';
}

/** The longest sum of products of -128 and -128 that fits i32. */
export const maxExactDepth = 131_071;

/** The longest integer product: row sums of codes still fit i32. */
const maxIntegerDepth = 2 ** 23;

/** A byte for each code, with room to pad to tiles of up to 128 x 128 and for sums of each row. */
export function prepackedBytes(n: number, k: number): number {
  return (n + 127) * (roundUp(k, 128) + 16);
}

function sideOperands(name: 'a' | 'b', spec: GemmSpec): Record<string, Operand> {
  const { dtype, layout, scales, offsets } = spec[name];
  const rows = spec.batch * (name === 'a' ? spec.m : spec.n);
  checkChoice(`the type of ${name}`, dtype, ['f32', ...signedCodeTypes]);
  checkChoice(`the layout of ${name}`, layout, ['rows', 'transposed', 'prepacked']);
  checkChoice(`the scales of ${name}`, scales, ['none', 'tensor', 'row']);
  if (layout === 'prepacked' && (name === 'a' || dtype === 'f32' || spec.batch > 1)) {
    throw badInput('only an integer b without a batch axis can be prepacked');
  }
  if (scales === 'none' ? offsets : dtype === 'f32' || spec.result === 'i32') {
    throw badInput(`offsets of ${name} need scales, and scales need codes and an f32 result`);
  }
  const perGroup = reads('f32', scales === 'row' ? rows : 1);
  return {
    [name]:
      layout === 'prepacked'
        ? reads('u8', prepackedBytes(spec.n, spec.k))
        : reads(dtype, rows * spec.k),
    ...(scales !== 'none' && { [`${name}Scales`]: perGroup }),
    ...(offsets && { [`${name}Offsets`]: perGroup }),
  };
}

export const gemmContract: Contract<GemmSpec> = {
  operands(spec) {
    const { batch, m, n, k, a, b, result } = spec;
    checkSizes({ batch, m, n, k });
    if ((a.dtype === 'f32') !== (b.dtype === 'f32')) {
      throw badInput(`both sides must be f32 or both integer codes, not ${a.dtype} and ${b.dtype}`);
    }
    checkChoice('the result type', result, a.dtype === 'f32' ? ['f32'] : ['f32', 'i32']);
    if (a.dtype !== 'f32') {
      const limit = result === 'i32' ? maxExactDepth : maxIntegerDepth;
      checkInteger(`k of an integer product with an ${result} result`, k, 1, limit);
    }
    return {
      ...sideOperands('a', spec),
      ...sideOperands('b', spec),
      c: writes(result, batch * m * n),
    };
  },
};

export const prepackContract: Contract<PrepackSpec> = {
  operands({ n, k, dtype, layout }) {
    checkSizes({ n });
    checkInteger('k', k, 1, maxIntegerDepth);
    checkChoice('the type of b', dtype, signedCodeTypes);
    checkChoice('the layout of b', layout, ['rows', 'transposed']);
    return { b: reads(dtype, n * k), packed: writes('u8', prepackedBytes(n, k)) };
  },
};
