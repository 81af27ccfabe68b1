import { bitsOf, type DType, roundUp } from '@lowbit/core';
import { inQuads, type Planner, type Step, workgroupsFor } from '../step.ts';
import halves from '../wgsl/halves.wgsl?raw';
import source from './pack.wgsl?raw';

/** The kinds of words in blocks.wgsl, and the elements in each. */
export const elementsPerWord = { FLOAT: 1, BYTE: 4, BIT: 32 } as const;

export type WordKind = keyof typeof elementsPerWord;

/** The `laneWork` of one product of words, on a GPU that has no instruction for it. */
export const wordWork = { FLOAT: 1, BYTE: 8, BIT: 4 } as const;

/** A side of a product: logically `[batch, rows, k]`, and if transposed stored `[batch, k, rows]`. */
export interface Matrix {
  readonly dtype: DType;
  readonly batch: number;
  readonly rows: number;
  readonly k: number;
  readonly transposed: boolean;
  /** Where the source has spare room: the elements in each line, and the lines in each matrix. */
  readonly linePitch?: number;
  readonly matrixPitch?: number;
}

/**
 * Products load quads of words. Their operands are `[batch, rows, words]` or, if depth-major,
 * `[batch, words, rows]`, with the last axis padded by zeros to whole quads.
 */
function packStep(matrix: Matrix, kind: WordKind, depthMajor: boolean) {
  const { dtype, batch, rows, k, transposed } = matrix;
  const { linePitch = transposed ? rows : k, matrixPitch = transposed ? k : rows } = matrix;
  const words = Math.ceil(k / elementsPerWord[kind]);
  const [lines, across] = depthMajor ? [words, rows] : [rows, words];
  const quads = (batch * lines * roundUp(across, 4)) / 4;
  const step: Step = {
    sources: [halves, source],
    entry: depthMajor ? 'packDepthMajor' : 'packRowMajor',
    constants: {
      SOURCE_BITS: bitsOf(dtype),
      PER_WORD: elementsPerWord[kind],
      ALIGNED: transposed === depthMajor && inQuads(transposed ? rows : k),
    },
    params: { quads, rows, k, transposed, linePitch, matrixPitch },
    workgroups: workgroupsFor(quads),
  };
  return { step, bytes: 16 * quads };
}

/**
 * The operand `name` as words, depth-major if it is transposed. Most are that already; for the
 * others there is a step that packs them into the scratch that `binding` names.
 */
export function asWords(name: string, matrix: Matrix, kind: WordKind) {
  const { dtype, rows, k, transposed } = matrix;
  const perWord = elementsPerWord[kind];
  const wholeQuads = transposed ? perWord === 1 && inQuads(rows) : k % (4 * perWord) === 0;
  if (wholeQuads && bitsOf(dtype) * perWord === 32) return { binding: name, steps: [] };
  const binding = `${name}Words`;
  const { step, bytes } = packStep(matrix, kind, transposed);
  const bind = { unpacked: name, packed: binding };
  return { binding, steps: [{ ...step, bind, scratch: { [binding]: bytes } }] };
}

/** A prepacked matrix is row-major words: bits for `i1`, and bytes for the other types. */
export const prepack: Planner<'prepack'> = ({ n, k, dtype, layout }) => {
  const matrix = { dtype, batch: 1, rows: n, k, transposed: layout === 'transposed' };
  return [
    { ...packStep(matrix, dtype === 'i1' ? 'BIT' : 'BYTE', false).step, bind: { unpacked: 'b' } },
  ];
};
