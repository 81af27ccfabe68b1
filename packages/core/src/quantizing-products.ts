// Products whose sides are quantized on the way, by `quantizing-gemm`.
import { type BiasOffer, runProduct } from './bias-offer.ts';
import {
  type CodedMatrix,
  type CodedSide,
  type MatrixQuantizer,
  quantizingGemmOutlines,
} from './ops/index.ts';
import type { QuantizedTensor } from './quantized.ts';
import { randomKey, type RandomSource } from './random.ts';
import type { Tensor } from './tensor.ts';

/** An f32 or bf16 matrix, and how to quantize it. */
export interface Quantizing extends Pick<CodedMatrix, 'kind' | 'bits' | 'per'> {
  readonly x: Tensor;
  /** Of a rotation, as in `hadamardQuantize`. */
  readonly block?: number;
  /** Rounding is stochastic if this is given. */
  readonly random?: RandomSource;
}

/** As the arguments of `mm`. Codes are symmetric or affine, per tensor, row or column. */
export interface QuantizingProduct {
  readonly a: Quantizing | QuantizedTensor;
  readonly b: Quantizing | QuantizedTensor;
  readonly transposeA?: boolean;
  readonly transposeB?: boolean;
  /** Takes the result, in place of a new tensor. */
  readonly into?: Tensor;
}

type Side = Quantizing | QuantizedTensor;

function matrixOf(side: Side, sides: readonly Side[], keep: readonly Side[]): CodedMatrix {
  if (!('x' in side)) {
    const { kind, bits, per } = side.scheme as Pick<CodedMatrix, 'kind' | 'bits' | 'per'>;
    return { rows: side.codes.shape[0], cols: side.codes.shape[1], kind, bits, per };
  }
  const { x, kind, bits, per, block = 1, random } = side;
  const quantizer: MatrixQuantizer = {
    source: sides.findIndex((other) => 'x' in other && other.x === x),
    dtype: x.dtype as MatrixQuantizer['dtype'],
    block,
    rounding: random ? 'stochastic' : 'nearest',
    kept: keep.includes(side),
  };
  return { rows: x.shape[0], cols: x.shape[1], kind, bits, per, quantizer };
}

/**
 * The f32 result of each product, and the codes of each of `keep`, which may be a side too. A
 * single product may take a `bias`.
 */
export function quantizingProducts(
  products: readonly QuantizingProduct[],
  keep: readonly Quantizing[] = [],
  bias?: BiasOffer,
): { results: Tensor[]; kept: QuantizedTensor[] } {
  const sides: Side[] = [];
  const indexOf = (side: Side) =>
    sides.includes(side) ? sides.indexOf(side) : sides.push(side) - 1;
  const pairs = products.map(({ a, b, transposeA, transposeB }) => ({
    a: [indexOf(a), transposeA ? 'transposed' : 'rows'] as CodedSide,
    b: [indexOf(b), transposeB ? 'rows' : 'transposed'] as CodedSide,
  }));
  keep.forEach(indexOf);
  const matrices = sides.map((side) => matrixOf(side, sides, keep));
  const outline = quantizingGemmOutlines.get({ op: 'quantizing-gemm', matrices, products: pairs });
  const { device } = 'x' in sides[0] ? sides[0].x : sides[0].codes;
  const operands: Record<string, Tensor | undefined> = {};
  const scalars: Record<string, number> = {};
  const kept: QuantizedTensor[] = [];

  function bind(side: Side, index: number): void {
    const own = outline.matrices[index];
    if ('x' in side) {
      const { x, kind, bits, per, random } = side;
      operands[own.x] = x;
      if (random) ({ key0: scalars[own.key0], key1: scalars[own.key1] } = randomKey(random));
      if (!keep.includes(side)) return;
      side = kept[keep.indexOf(side)] = {
        scheme: { kind, bits, per, rounding: random ? 'stochastic' : 'nearest' },
        codes: device.empty(own.shape, own.dtype),
        scales: device.empty(own.groups),
        offsets: own.offsets ? device.empty(own.groups) : undefined,
      };
    }
    operands[own.codes] = side.codes;
    operands[own.scales] = side.scales;
    if (own.offsets) operands[own.offsets] = side.offsets;
  }

  return device.scope(() => {
    sides.forEach(bind);
    const results = outline.products.map(
      ({ gemm: { m, n }, c }, index) =>
        (operands[c] = products[index].into ?? device.empty([m, n])),
    );
    runProduct(device, outline.spec, operands, scalars, bias);
    return { results, kept };
  });
}
