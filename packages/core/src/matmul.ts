import { checkArguments, checkFlag } from './arguments.ts';
import { DataCache, settled } from './data-cache.ts';
import { describeTensor, type DType, type SignedCodeType } from './dtype.ts';
import { badInput } from './errors.ts';
import { isRecord } from './is-record.ts';
import { type GemmOperand, type GemmSpec, prepackedBytes } from './ops/index.ts';
import { checkOptions } from './options.ts';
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

const optionNames = ['transposeA', 'transposeB', 'result'] as const;

/** An operand as the kernel takes it. */
interface Side {
  data: Tensor;
  /** The batch, and then two axes that hold `rows` and `depth` in either order. */
  shape: readonly number[];
  rows: number;
  depth: number;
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
  checkFlag(name === 'a' ? 'transposeA' : 'transposeB', transposed);
  const quantized = matrix instanceof Tensor ? undefined : matrix;
  const data = matrix instanceof Tensor ? matrix : matrix?.codes;
  if (!(data instanceof Tensor) || (quantized && !isRecord(quantized.scheme))) {
    throw badInput(`${name} must be a tensor or a quantized tensor`);
  }
  if (data.shape.length < 2) {
    throw badInput(`${name} needs two or more axes, but is ${describeTensor(data)}`);
  }
  const { shape } = data;
  return {
    data,
    shape,
    rows: shape[shape.length - (transposed ? 1 : 2)],
    depth: shape[shape.length - (transposed ? 2 : 1)],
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

function prepackedSide({ packed, shape, operand, scales, offsets }: PrepackedMatrix): Side {
  return { data: packed, shape, rows: shape[0], depth: shape[1], operand, scales, offsets };
}

/** The number of products. The sides must fit each other. */
function batchOf(a: Side, b: Side): number {
  let fits = a.depth === b.depth && a.shape.length === b.shape.length;
  let batch = 1;
  for (let axis = 0; axis < a.shape.length - 2; axis++) {
    fits &&= a.shape[axis] === b.shape[axis];
    batch *= a.shape[axis];
  }
  if (fits) return batch;
  const [left, right] = [a, b].map(({ shape, rows, depth }) =>
    [...shape.slice(0, -2), rows, depth].join(', '),
  );
  throw badInput(`a [${left}] and b [${right}] may differ only in their rows`);
}

type OperandKey = [GemmOperand['dtype'], GemmOperand['layout'], GemmOperand['scales'], boolean];
type SpecKey = [
  batch: number,
  m: number,
  n: number,
  k: number,
  GemmSpec['result'],
  OperandKey,
  OperandKey,
];

const keyOf = ({ operand }: Side): OperandKey => [
  operand.dtype,
  operand.layout,
  operand.scales,
  operand.offsets,
];
const operandOf = ([dtype, layout, scales, offsets]: OperandKey) => ({
  dtype,
  layout,
  scales,
  offsets,
});

const maxCachedSpecs = 1024;

/** A list has a third of a spec's tokens to look up, which a small product feels. */
const specs = new DataCache(maxCachedSpecs, ([batch, m, n, k, result, a, b]: SpecKey) =>
  settled<GemmSpec>({ op: 'gemm', batch, m, n, k, a: operandOf(a), b: operandOf(b), result }),
);

/** Packs integer weights once, for products with few rows. It shares the scales of `b`. */
export function prepack(
  b: Tensor | QuantizedTensor,
  options: Pick<MatmulOptions, 'transposeB'> = {},
): PrepackedMatrix {
  checkArguments('prepack(b, options)', arguments, 2);
  checkOptions('prepack', options, ['transposeB']);
  const { transposeB = false } = options;
  const { data, shape, rows: n, depth: k, operand, scales, offsets } = sideOf('b', b, transposeB);
  if (shape.length > 2)
    throw badInput(`only a matrix can be prepacked, not ${describeTensor(data)}`);
  const layout = transposeB ? 'transposed' : 'rows';
  return data.device.scope(() => {
    const packed = data.device.empty([prepackedBytes(n, k)], 'u8');
    const dtype = operand.dtype as SignedCodeType;
    data.device.run({ op: 'prepack', n, k, dtype, layout }, { b: data, packed });
    return { packed, shape: [n, k], operand: { ...operand, layout: 'prepacked' }, scales, offsets };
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
  options: MatmulOptions = {},
): Tensor {
  checkArguments('matmul(a, b, options)', arguments, 3);
  checkOptions('matmul', options, optionNames);
  const { transposeA = false, transposeB = false, result = 'f32' } = options;
  const prepacked = typeof b === 'object' && b !== null && 'packed' in b;
  if (prepacked && transposeB !== false)
    throw badInput('give transposeB to prepack, not to matmul');
  const left = sideOf('a', a, transposeA);
  const right = prepacked ? prepackedSide(b) : sideOf('b', b, transposeB);
  const batch = batchOf(left, right);
  const spec = specs.get([
    batch,
    left.rows,
    right.rows,
    left.depth,
    result,
    keyOf(left),
    keyOf(right),
  ]);
  const shape = left.shape.slice();
  shape[shape.length - 2] = left.rows;
  shape[shape.length - 1] = right.rows;
  const { device } = left.data;
  return device.scope(() => {
    const c = device.empty(shape, result);
    device.run(spec, {
      a: left.data,
      aScales: left.scales,
      aOffsets: left.offsets,
      b: right.data,
      bScales: right.scales,
      bOffsets: right.offsets,
      c,
    });
    return c;
  });
}
