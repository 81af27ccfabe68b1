import { describeTensor, type DType, elementCount, type SignedCodeType } from './dtype.ts';
import { badInput } from './errors.ts';
import { type GemmOperand, prepackedBytes } from './ops/index.ts';
import type { QuantizedTensor, Scheme } from './quantized.ts';
import { Tensor } from './tensor.ts';

/** The right side of repeated products, in a layout that only its own device reads. */
export interface PrepackedMatrix {
  readonly packed: Tensor;
  /** `[n, k]`. */
  readonly shape: readonly number[];
  /** @internal */
  readonly operand: GemmOperand;
  readonly scales?: Tensor;
  readonly offsets?: Tensor;
}

export interface MatmulOptions {
  /** `a` is stored `[k, m]` in place of `[m, k]`. */
  transposeA?: boolean;
  /** `b` is stored `[k, n]` in place of `[n, k]`. */
  transposeB?: boolean;
  /** `i32` gives the exact sums of plain integer tensors. Default `f32`. */
  result?: 'f32' | 'i32';
}

/** An operand as the kernel takes it. `shape` is logical: `[...batch, rows, k]`. */
interface Side {
  data: Tensor;
  shape: readonly number[];
  operand: GemmOperand;
  scales?: Tensor;
  offsets?: Tensor;
}

function scalesOf(name: string, { kind, per }: Scheme, transposed: boolean): 'tensor' | 'row' {
  if (kind === 'table') throw badInput(`${name} has table codes, which cannot be multiplied`);
  const outer = transposed ? 'column' : 'row';
  if (per === 'tensor') return 'tensor';
  if (per === outer) return 'row';
  throw badInput(`scales of ${name} vary along the summed axis: quantize per tensor or ${outer}`);
}

function sideOf(name: string, matrix: Tensor | QuantizedTensor, transposed: boolean): Side {
  const quantized = matrix instanceof Tensor ? undefined : matrix;
  const data = matrix instanceof Tensor ? matrix : matrix?.codes;
  if (!(data instanceof Tensor)) throw badInput(`${name} must be a tensor or a quantized tensor`);
  if (data.shape.length < 2) {
    throw badInput(`${name} needs two or more axes, but is ${describeTensor(data)}`);
  }
  const matrixShape = data.shape.slice(-2);
  return {
    data,
    shape: [...data.shape.slice(0, -2), ...(transposed ? matrixShape.reverse() : matrixShape)],
    operand: {
      dtype: data.dtype as Extract<DType, GemmOperand['dtype']>,
      layout: transposed ? 'transposed' : 'rows',
      scales: quantized ? scalesOf(name, quantized.scheme, transposed) : 'none',
      offsets: quantized?.scheme.kind === 'affine',
    },
    scales: quantized?.scales,
    offsets: quantized?.offsets,
  };
}

/** Packs integer weights once, for products with few rows. It shares the scales of `b`. */
export function prepack(
  b: Tensor | QuantizedTensor,
  { transposeB = false }: Pick<MatmulOptions, 'transposeB'> = {},
): PrepackedMatrix {
  const { data, shape, operand, scales, offsets } = sideOf('b', b, transposeB);
  if (shape.length > 2)
    throw badInput(`only a matrix can be prepacked, not ${describeTensor(data)}`);
  const [n, k] = shape;
  const layout = transposeB ? 'transposed' : 'rows';
  return data.device.scope(() => {
    const packed = data.device.empty([prepackedBytes(n, k)], 'u8');
    const dtype = operand.dtype as SignedCodeType;
    data.device.run({ op: 'prepack', n, k, dtype, layout }, { b: data, packed });
    return { packed, shape, operand: { ...operand, layout: 'prepacked' }, scales, offsets };
  });
}

/**
 * `c[m, n] = sum over k of a[m, k] * b[n, k]`, as a linear layer multiplies by its weights. Both
 * sides are f32, or both are integer or quantized, and then the codes are multiplied as integers.
 * Leading axes are a batch, and must match.
 */
export function matmul(
  a: Tensor | QuantizedTensor,
  b: Tensor | QuantizedTensor | PrepackedMatrix,
  { transposeA = false, transposeB = false, result = 'f32' }: MatmulOptions = {},
): Tensor {
  const prepacked = typeof b === 'object' && 'packed' in b;
  if (prepacked && transposeB) throw badInput('give transposeB to prepack, not to matmul');
  const left = sideOf('a', a, transposeA);
  const right: Side = prepacked ? { ...b, data: b.packed } : sideOf('b', b, transposeB);
  const batchShape = left.shape.slice(0, -2);
  const [m, k] = left.shape.slice(-2);
  const [n, depth] = right.shape.slice(-2);
  if (depth !== k || batchShape.join() !== right.shape.slice(0, -2).join()) {
    throw badInput(
      `a [${left.shape.join(', ')}] and b [${right.shape.join(', ')}] may differ only in their rows`,
    );
  }
  const { device } = left.data;
  const batch = elementCount(batchShape);
  return device.scope(() => {
    const c = device.empty([...batchShape, m, n], result);
    device.run(
      { op: 'gemm', batch, m, n, k, a: left.operand, b: right.operand, result },
      {
        a: left.data,
        aScales: left.scales,
        aOffsets: left.offsets,
        b: right.data,
        bScales: right.scales,
        bOffsets: right.offsets,
        c,
      },
    );
    return c;
  });
}
