// Products whose sides are quantized on the way, by `quantizing-gemm`.
import {
  type CodedMatrix,
  codedShape,
  type CodedSide,
  codeType,
  type MatrixQuantizer,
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

/** The f32 result of each product, and the codes of each of `keep`, which may be a side too. */
export function quantizingProducts(
  products: readonly QuantizingProduct[],
  keep: readonly Quantizing[] = [],
): { results: Tensor[]; kept: QuantizedTensor[] } {
  const sides = [...new Set([...products.flatMap(({ a, b }) => [a, b]), ...keep])];
  const { device } = 'x' in sides[0] ? sides[0].x : sides[0].codes;
  const operands: Record<string, Tensor | undefined> = {};
  const scalars: Record<string, number> = {};
  const kept: QuantizedTensor[] = [];
  const bind = (index: number, { codes, scales, offsets }: QuantizedTensor) => {
    operands[`codes${index}`] = codes;
    operands[`scales${index}`] = scales;
    operands[`offsets${index}`] = offsets;
  };

  function matrixOf(side: Quantizing | QuantizedTensor, index: number): CodedMatrix {
    if (!('x' in side)) {
      bind(index, side);
      const { kind, bits, per } = side.scheme as Pick<CodedMatrix, 'kind' | 'bits' | 'per'>;
      return { rows: side.codes.shape[0], cols: side.codes.shape[1], kind, bits, per };
    }
    const { x, kind, bits, per, block = 1, random } = side;
    const source = sides.findIndex((other) => 'x' in other && other.x === x);
    operands[`x${source}`] = x;
    if (random) {
      const key = randomKey(random);
      [scalars[`key${2 * index}`], scalars[`key${2 * index + 1}`]] = [key.key0, key.key1];
    }
    const rounding = random ? 'stochastic' : 'nearest';
    const dtype = x.dtype as MatrixQuantizer['dtype'];
    const quantizer = { source, dtype, block, rounding, kept: keep.includes(side) } as const;
    const matrix = { rows: x.shape[0], cols: x.shape[1], kind, bits, per, quantizer };
    if (!quantizer.kept) return matrix;
    const groups = [per === 'tensor' ? 1 : x.shape[per === 'row' ? 0 : 1]];
    const codes: QuantizedTensor = {
      scheme: { kind, bits, per, rounding },
      codes: device.empty(codedShape(matrix), codeType(matrix)),
      scales: device.empty(groups),
      ...(kind === 'affine' && { offsets: device.empty(groups) }),
    };
    bind(index, (kept[keep.indexOf(side)] = codes));
    return matrix;
  }

  return device.scope(() => {
    const matrices = sides.map(matrixOf);
    const pairs = products.map(({ a, b, transposeA, transposeB }) => ({
      a: [sides.indexOf(a), transposeA ? 'transposed' : 'rows'] as CodedSide,
      b: [sides.indexOf(b), transposeB ? 'rows' : 'transposed'] as CodedSide,
    }));
    const rowsOf = ([index, layout]: CodedSide) =>
      matrices[index][layout === 'rows' ? 'rows' : 'cols'];
    const results = pairs.map(
      ({ a, b }, index) =>
        (operands[`c${index}`] = products[index].into ?? device.empty([rowsOf(a), rowsOf(b)])),
    );
    device.run({ op: 'quantizing-gemm', matrices, products: pairs }, operands, scalars);
    return { results, kept };
  });
}
