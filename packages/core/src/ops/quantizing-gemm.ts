import { checkFlag, checkList } from '../arguments.ts';
import { DataCache, settled } from '../data-cache.ts';
import { roundUp, type SignedCodeType } from '../dtype.ts';
import { badInput, checkChoice, checkInteger } from '../errors.ts';
import type { Tensor } from '../tensor.ts';
import { checkSizes, type Operand, reads, writes } from './contract.ts';
import type { FusedContract } from './fused.ts';
import { gemmContract, type GemmOperand, type GemmSpec } from './gemm.ts';
import { hadamardQuantizeContract, type HadamardQuantizeSpec } from './hadamard-quantize.ts';
import { codeType, quantizeContract, type QuantizeSpec, type Rounding } from './quantize.ts';

/** How a `quantizing-gemm` makes a matrix of codes. */
export interface MatrixQuantizer {
  /** It reads the operand `x` with this number. Several quantizers may read the same one. */
  readonly source: number;
  readonly dtype: 'f32' | 'bf16';
  /** Above 1, the codes are those of `hadamard-quantize`, and so may be padded. */
  readonly block: number;
  readonly rounding: Rounding;
  /** Whether the codes are results. Otherwise they need never be stored in their usual layout. */
  readonly kept: boolean;
}

export interface CodedMatrix {
  readonly rows: number;
  readonly cols: number;
  readonly kind: 'symmetric' | 'affine';
  readonly bits: number;
  readonly per: 'tensor' | 'row' | 'column';
  /** Without one, the codes are given. */
  readonly quantizer?: MatrixQuantizer;
}

/** A side of a product, as `gemm` takes it: an index into the matrices, and their layout. */
export type CodedSide = readonly [matrix: number, layout: 'rows' | 'transposed'];

/**
 * Quantizes float matrices, and multiplies pairs of them, or of given codes, with `gemm`: the forward
 * or the backward pass of a quantized layer. A backend can then read each matrix for all its
 * quantizers at once, and write the codes as its products read them.
 *
 * Operands are numbered. Matrix 1, if it is given or kept, has `codes1`, `scales1` and, if affine,
 * `offsets1`; product 1 writes f32 `c1`. Scalars: if matrix `i` is rounded stochastically, the two
 * halves of its key are `key` with the numbers `2i` and `2i + 1`.
 */
export interface QuantizingGemmSpec {
  readonly op: 'quantizing-gemm';
  readonly matrices: readonly CodedMatrix[];
  readonly products: readonly Readonly<Record<'a' | 'b', CodedSide>>[];
}

/** The rows and columns of the codes. */
export function codedShape({ rows, cols, per, quantizer }: CodedMatrix): [number, number] {
  const block = quantizer?.block ?? 1;
  return per === 'row' ? [rows, roundUp(cols, block)] : [roundUp(rows, block), cols];
}

export const scaleCount = ({ rows, cols, per }: CodedMatrix) =>
  per === 'tensor' ? 1 : per === 'row' ? rows : cols;

function quantizingOf(matrix: CodedMatrix): QuantizeSpec | HadamardQuantizeSpec {
  const { rows, cols, kind, bits, per, quantizer } = matrix;
  const { dtype = 'f32', block = 1, rounding = 'nearest' } = quantizer ?? {};
  if (block !== 1) {
    if (kind !== 'symmetric' || per === 'tensor')
      throw badInput('rotated codes are symmetric, with a scale for each row or column');
    return { op: 'hadamard-quantize', batch: 1, rows, cols, dtype, per, block, bits, rounding };
  }
  const layout =
    per === 'tensor'
      ? { rows: 1, cols: rows * cols, group: rows * cols }
      : { rows, cols, group: per === 'row' ? cols : per };
  return { op: 'quantize', batch: 1, ...layout, format: { kind, bits }, rounding };
}

function sideOf(matrices: readonly CodedMatrix[], [index, layout]: CodedSide) {
  checkInteger('the matrix of a side', index, 0, matrices.length - 1);
  checkChoice('the layout of a side', layout, ['rows', 'transposed']);
  const matrix = matrices[index];
  if (matrix.per === (layout === 'rows' ? 'column' : 'row'))
    throw badInput(`the scales of matrix ${index} vary along the summed axis`);
  const operand: GemmOperand = {
    dtype: codeType(matrix) as SignedCodeType,
    layout,
    scales: matrix.per === 'tensor' ? 'tensor' : 'row',
    offsets: matrix.kind === 'affine',
  };
  const shape = codedShape(matrix);
  const [rows, depth] = layout === 'rows' ? shape : shape.reverse();
  return { operand, rows, depth };
}

/** The `gemm` of each product. */
export function gemmsOf({ matrices, products }: QuantizingGemmSpec): GemmSpec[] {
  return products.map((product) => {
    const [a, b] = [sideOf(matrices, product.a), sideOf(matrices, product.b)];
    if (a.depth !== b.depth)
      throw badInput(`the summed axes of a product have ${a.depth} and ${b.depth} elements`);
    const sizes = { batch: 1, m: a.rows, n: b.rows, k: a.depth };
    return { op: 'gemm', ...sizes, a: a.operand, b: b.operand, result: 'f32' };
  });
}

const parts = ['codes', 'scales', 'offsets'] as const;

/** `x` and the parts of the codes, as their quantizer has them. */
function partsOf(matrix: CodedMatrix): Partial<Record<string, Operand>> {
  const spec = quantizingOf(matrix);
  return spec.op === 'quantize'
    ? quantizeContract.operands(spec)
    : hadamardQuantizeContract.operands(spec);
}

function addOperands(operands: Record<string, Operand>, matrix: CodedMatrix, index: number): void {
  const { rows, cols, kind, per, quantizer } = matrix;
  checkSizes({ rows, cols });
  checkChoice('kind', kind, ['symmetric', 'affine']);
  checkChoice('per', per, ['tensor', 'row', 'column']);
  const coded = partsOf(matrix);
  if (quantizer) {
    const { source, dtype, kept } = quantizer;
    checkInteger('source', source, 0, index);
    checkChoice('dtype', dtype, ['f32', 'bf16']);
    checkFlag('kept', kept);
    const x = (operands[`x${source}`] ??= reads(dtype, rows * cols));
    if (x.dtype !== dtype || x.length !== rows * cols)
      throw badInput(`the quantizers of x${source} disagree on its type or size`);
    if (!kept) return;
  }
  for (const name of parts) {
    const part = coded[name];
    if (part) operands[name + index] = (quantizer ? writes : reads)(part.dtype, part.length);
  }
}

const maxCachedSpecs = 256;

/** Names and parts are worked out once: doing so for each run doubles the time of a small layer. @internal */
export const quantizingGemmOutlines = new DataCache(maxCachedSpecs, (spec: QuantizingGemmSpec) => ({
  spec: settled(spec),
  matrices: spec.matrices.map((matrix, index) => ({
    quantizing: settled(quantizingOf(matrix)),
    shape: codedShape(matrix),
    dtype: codeType(matrix),
    groups: [scaleCount(matrix)],
    x: `x${matrix.quantizer?.source}`,
    codes: `codes${index}`,
    scales: `scales${index}`,
    offsets: matrix.kind === 'affine' ? `offsets${index}` : undefined,
    key0: `key${2 * index}`,
    key1: `key${2 * index + 1}`,
  })),
  products: gemmsOf(spec).map((gemm, index) => ({ gemm: settled(gemm), c: `c${index}` })),
}));

type Codes = Record<'codes' | 'scales' | 'offsets', Tensor>;

export const quantizingGemmContract: FusedContract<QuantizingGemmSpec> = {
  scalars: ({ matrices }) =>
    matrices.flatMap(({ quantizer }, index) =>
      quantizer?.rounding === 'stochastic' ? [`key${2 * index}`, `key${2 * index + 1}`] : [],
    ),
  operands(spec) {
    const { matrices, products } = spec;
    checkList('matrices', matrices);
    checkList('products', products);
    const operands: Record<string, Operand> = {};
    matrices.forEach((matrix, index) => addOperands(operands, matrix, index));
    gemmsOf(spec).forEach((gemm, index) => (operands[`c${index}`] = gemmContract.operands(gemm).c));
    return operands;
  },
  decompose(spec, operands, scalars, { compute, empty, run }) {
    const { matrices, products } = quantizingGemmOutlines.get(spec);
    const made: Codes[] = [];
    const make = (index: number): Codes => {
      const [own, { quantizer }] = [matrices[index], spec.matrices[index]];
      const codes = operands[own.codes] ?? empty(own.shape, own.dtype);
      const scales = operands[own.scales] ?? empty(own.groups);
      // Symmetric codes have no offsets, and their kernels look for none.
      const offsets = own.offsets ? (operands[own.offsets] ?? empty(own.groups)) : scales;
      if (quantizer) {
        const isRead = quantizer.dtype === 'f32' || quantizer.block > 1;
        const x = isRead ? operands[own.x] : compute(operands[own.x]);
        const key = { key0: scalars[own.key0], key1: scalars[own.key1] };
        run(own.quantizing, { x, codes, scales, offsets }, key);
      }
      return { codes, scales, offsets };
    };
    // Codes are made just before their product, which then finds them in the cache.
    const codesOf = (index: number) => (made[index] ??= make(index));
    products.forEach(({ gemm, c }, index) => {
      const [a, b] = [codesOf(spec.products[index].a[0]), codesOf(spec.products[index].b[0])];
      run(gemm, {
        a: a.codes,
        aScales: a.scales,
        aOffsets: a.offsets,
        b: b.codes,
        bScales: b.scales,
        bOffsets: b.offsets,
        c: operands[c],
      });
    });
    matrices.forEach((_, index) => codesOf(index));
  },
};
