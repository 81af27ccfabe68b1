// The public matrix products.
import { checkArguments, checkFlag } from './arguments.ts';
import type { BiasOffer } from './bias-offer.ts';
import { describeTensor, isFloat, type SignedCodeType } from './dtype.ts';
import { badInput } from './errors.ts';
import { lazy } from './expression/expression.ts';
import { compute } from './expression/run.ts';
import { prepackedBytes } from './ops/index.ts';
import { checkOptions } from './options.ts';
import { mixedOperand, type Side, sideOf } from './product-side.ts';
import { multiply } from './product.ts';
import type { QuantizedTensor } from './quantized.ts';
import { slice } from './rearrange.ts';
import { checkTensor, type Tensor } from './tensor.ts';
import type { FloatTensor, TensorOf } from './tensor-types.ts';

/** Weights `[n, k]` for repeated products, in a layout that only their own device reads. */
export interface PrepackedMatrix {
  readonly packed: Tensor;
  /** `[n, k]`. */
  readonly shape: readonly number[];
  /** @internal */
  readonly operand: Pick<Side, 'dtype' | 'layout' | 'scaling' | 'scheme'>;
  readonly scales?: Tensor;
  readonly offsets?: Tensor;
}

/** Options of `mm` and `matmul`. */
export interface MatmulOptions<Result extends 'f32' | 'i32' = 'f32' | 'i32'> {
  /** `a` is stored `[k, m]` in place of `[m, k]`. */
  transposeA?: boolean;
  /** The last two axes of `b` are stored the other way round. */
  transposeB?: boolean;
  /** `i32` gives the exact sums of plain integer tensors. Default `f32`. */
  result?: Result;
}

type Matrix = Tensor | QuantizedTensor;

const optionNames = ['transposeA', 'transposeB', 'result'] as const;

/** `transposed` says that the summed axis is the first of the two. */
function rightSide(name: string, b: Matrix | PrepackedMatrix, transposed: boolean): Side {
  if (typeof b !== 'object' || b === null || !('packed' in b)) return sideOf(name, b, transposed);
  const { packed: data, shape, operand, scales, offsets } = b;
  const { dtype, layout, scaling, scheme } = operand;
  if (layout !== 'prepacked') {
    const stored = scheme && scales ? { scheme, codes: data, scales, offsets } : data;
    return sideOf(name, stored, transposed !== (layout === 'transposed'));
  }
  if (transposed) {
    throw badInput(`${name} was prepacked to be summed over its last axis, as linear does`);
  }
  const [rows, depth] = shape;
  return { name, data, dtype, shape, rows, depth, layout, scaling, scheme, scales, offsets };
}

/** `flipped` is the `transposeB` under which b is stored `[k, n]`. */
function product(a: Matrix, b: Matrix | PrepackedMatrix, options: MatmulOptions, flipped: boolean) {
  const { transposeA = false, transposeB = false, result = 'f32' } = options;
  checkFlag('transposeA', transposeA);
  checkFlag('transposeB', transposeB);
  return multiply(sideOf('a', a, transposeA), rightSide('b', b, transposeB === flipped), result);
}

/**
 * `x [..., k]` times the transpose of `w [n, k]`, plus `bias [n]`, as f32 `[..., n]`. A quantized x
 * needs quantized weights, and their codes are multiplied as integers. An f32 or bf16 x takes f32,
 * bf16 or quantized weights, and is multiplied by their values.
 */
export function linear(
  x: Tensor | QuantizedTensor,
  w: Tensor | QuantizedTensor | PrepackedMatrix,
  bias?: Tensor,
): FloatTensor {
  checkArguments('linear(x, w, bias)', arguments, 3);
  const [left, right] = [sideOf('x', x, false, true), rightSide('w', w, false)];
  if (right.shape.length > 2) {
    throw badInput(`w must be a matrix, not ${describeTensor(right.data)}`);
  }
  const leading = left.data.shape.slice(0, -1);
  if (bias === undefined) return multiply(left, right, 'f32', leading);
  checkTensor('bias', bias);
  if (!isFloat(bias.dtype) || bias.shape.length !== 1 || bias.length !== right.rows) {
    throw badInput(`bias must be floats [${right.rows}], not ${describeTensor(bias)}`);
  }
  return bias.device.scope(() => {
    const offer = { values: () => (bias.dtype === 'f32' ? bias : compute(bias)), taken: false };
    const y = multiply(left, right, 'f32', leading, offer);
    return offer.taken ? y : compute(lazy(y).add(bias));
  });
}

/** `mm` with `transposeB`, which may take a bias. @internal */
export function layerProduct(a: Matrix, b: Matrix, bias?: BiasOffer): Tensor {
  return multiply(sideOf('a', a, false), rightSide('b', b, false), 'f32', undefined, bias);
}

/**
 * The matrix product of `a [m, k]` and `b [k, n]`, of the same types as {@link linear} takes.
 * Leading axes are a batch, and must match.
 */
export function mm<Result extends 'f32' | 'i32' = 'f32'>(
  a: Tensor | QuantizedTensor,
  b: Tensor | QuantizedTensor | PrepackedMatrix,
  options: MatmulOptions<Result> = {},
): TensorOf<Result> {
  checkArguments('mm(a, b, options)', arguments, 3);
  checkOptions('mm', options, optionNames);
  return product(a, b, options, false);
}

/**
 * `c[m, n] = sum over k of a[m, k] * b[n, k]`: a times the *transpose* of b. Leading axes are a
 * batch, and must match.
 *
 * @deprecated Other libraries' `matmul` does not transpose b. Use {@link linear}, or {@link mm} with
 * `transposeB`.
 */
export function matmul<Result extends 'f32' | 'i32' = 'f32'>(
  a: Tensor | QuantizedTensor,
  b: Tensor | QuantizedTensor | PrepackedMatrix,
  options: MatmulOptions<Result> = {},
): TensorOf<Result> {
  checkArguments('matmul(a, b, options)', arguments, 3);
  checkOptions('matmul', options, optionNames);
  return product(a, b, options, true);
}

/**
 * Packs weights `[n, k]` once, for products with few rows; with `transposeB` they are stored `[k, n]`.
 * It shares the scales of `b`. Products read bf16, and codes with scales along k, as they are stored:
 * those are only copied, keep their width, and can be summed over either axis.
 */
export function prepack(
  b: Tensor | QuantizedTensor,
  options: Pick<MatmulOptions, 'transposeB'> = {},
): PrepackedMatrix {
  checkArguments('prepack(b, options)', arguments, 2);
  checkOptions('prepack', options, ['transposeB']);
  const { transposeB = false } = options;
  checkFlag('transposeB', transposeB);
  const side = sideOf('b', b, transposeB);
  const { data, dtype, rows: n, depth: k, scaling, scheme, scales, offsets } = side;
  if (data.shape.length > 2) {
    throw badInput(`only a matrix can be prepacked, not ${describeTensor(data)}`);
  }
  const layout = transposeB ? 'transposed' : 'rows';
  const shared = { shape: [n, k], scales, offsets };
  if (dtype === 'bf16' || !scaling) {
    // This refuses scales that no product takes.
    mixedOperand(side, true);
    const packed = slice(data, 0, 0, data.shape[0]);
    return { ...shared, packed, operand: { dtype, layout, scaling, scheme } };
  }
  return data.device.scope(() => {
    const packed = data.device.empty([prepackedBytes(n, k)], 'u8');
    const spec = { op: 'prepack', n, k, dtype: dtype as SignedCodeType, layout } as const;
    data.device.run(spec, { b: data, packed });
    return { ...shared, packed, operand: { dtype, layout: 'prepacked', scaling, scheme } };
  });
}
