// All matrices are quantized first, straight into the packed rows that their products read.
import {
  type CodedMatrix,
  type CodedSide,
  codeType,
  type GemmOperand,
  gemmsOf,
  LowbitError,
  type QuantizingGemmSpec,
  scaleCount,
} from '@lowbit/core';
import { Place, type Plan } from '../plan.ts';
import { gemm, type Sources } from './gemm.ts';
import {
  type Coding,
  fitsTiles,
  fitTogether,
  quantizeTiles,
  storedShape,
} from './quantize-tiles.ts';

const isOperand = ({ quantizer }: CodedMatrix) => !quantizer || quantizer.kept;

/** Where a matrix lies when its products run, and the work that gets it there, if any. */
function codingOf(plan: Plan, spec: QuantizingGemmSpec, index: number, floats: Place[]) {
  const { matrices, products } = spec;
  const matrix = matrices[index];
  const { kind, quantizer } = matrix;
  const pairs = products.flatMap(({ a, b }) => [
    [a, b],
    [b, a],
  ]);
  const uses = pairs.filter(([[own]]) => own === index);
  const isAlways = (wanted: CodedSide[1]) =>
    uses.length > 0 && uses.every(([[, layout]]) => layout === wanted);
  const layout =
    isAlways('transposed') && !quantizer?.kept
      ? 'transposed'
      : isAlways('rows') && !isOperand(matrix)
        ? 'rows'
        : 'usual';
  const { lines, pitch } = storedShape({ matrix, layout });
  const perGroup = (name: string) =>
    isOperand(matrix) ? new Place(name + index) : plan.scratch(4 * scaleCount(matrix));
  const given = new Place(`codes${index}`);
  const coding: Coding = {
    ...{ matrix, layout, scales: perGroup('scales') },
    offsets: kind === 'affine' ? perGroup('offsets') : undefined,
    source: quantizer ? floats[quantizer.source] : given,
    codes: isOperand(matrix) && layout === 'usual' ? given : plan.scratch(lines * pitch),
    summed:
      (layout === 'transposed' || isAlways('rows')) &&
      uses.some(([, [other]]) => matrices[other].kind === 'affine'),
  };
  return coding;
}

export function quantizingGemm(plan: Plan, spec: QuantizingGemmSpec): void {
  const { matrices, products } = spec;
  // Codes that stay in scratch memory are bytes however few their bits.
  const fits = (matrix: CodedMatrix) =>
    fitsTiles(matrix) && (!isOperand(matrix) || codeType(matrix) === 'i8');
  if (!fitTogether(matrices.length) || !matrices.every(fits)) {
    throw new LowbitError(
      'unsupported',
      'the CUDA kernel takes four matrices, Hadamard blocks of 64, and operands of byte codes',
    );
  }
  const floats = matrices.map((_, index) => new Place(`x${index}`));
  const codings = matrices.map((_, index) => codingOf(plan, spec, index, floats));
  const sums = quantizeTiles(
    plan,
    codings.map((coding) =>
      coding.matrix.quantizer || coding.layout !== 'usual' ? coding : undefined,
    ),
  );

  gemmsOf(spec).forEach((product, index) => {
    const places: Record<string, Place | undefined> = {
      c: new Place(`c${index}`),
      bias: new Place('bias'),
    };
    const sources: Sources = {};
    const sideOf = (name: 'a' | 'b'): GemmOperand => {
      const [matrix] = products[index][name];
      const { codes, scales, offsets, layout } = codings[matrix];
      Object.assign(places, {
        [name]: codes,
        [`${name}Scales`]: scales,
        [`${name}Offsets`]: offsets,
      });
      if (sums[matrix]) sources[`${name}Sums`] = new Place(`${name}Sums`);
      places[`${name}Sums`] = sums[matrix];
      if (layout === 'usual') return { ...product[name], dtype: 'i8' };
      sources[`${name}Packed`] = new Place(name);
      return { ...product[name], dtype: 'i8', layout: 'rows' };
    };
    const packed = { ...product, a: sideOf('a'), b: sideOf('b') };
    plan.include(packed, places, (part) => gemm(part, packed, undefined, sources));
  });
}
