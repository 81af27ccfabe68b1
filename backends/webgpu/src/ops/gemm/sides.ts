// The ways in which a product reads its two sides.
import { bitsOf, type DType, type GemmSpec, roundUp } from '@lowbit/core';
import { inQuads, type Params, type Step } from '../../step.ts';
import { asWords, elementsPerWord, type Matrix, type WordKind } from '../pack.ts';
import bf16Source from './side-bf16.wgsl?raw';
import codesSource from './side-codes.wgsl?raw';
import wordsSource from './side-words.wgsl?raw';

export type SideName = 'a' | 'b';

export interface Side {
  /** Defines the storage variable, and how to fetch and widen its quads. */
  readonly source: string;
  readonly binding: string;
  /** They write the scratch that `binding` names, if it is not the operand itself. */
  readonly steps: readonly Step[];
  readonly params: Params;
}

const forBothSides = (source: string) => ({
  a: source.replaceAll('NAME', 'a'),
  b: source.replaceAll('NAME', 'b'),
});

const [words, bf16, codes] = [wordsSource, bf16Source, codesSource].map(forBothSides);

type Product = Pick<GemmSpec, 'batch' | 'm' | 'n' | 'k'> &
  Record<SideName, { dtype: DType; layout: string }>;

export function matrixOf(name: SideName, spec: Product): Matrix {
  const { batch, m, n, k, [name]: side } = spec;
  const transposed = side.layout === 'transposed';
  return { dtype: side.dtype, batch, rows: name === 'a' ? m : n, k, transposed };
}

/** The elements in each stored line. */
export function lineOf({ rows, k, transposed }: Matrix): number {
  return transposed ? rows : k;
}

function layoutParams(name: SideName, { transposed }: Matrix, pitch: number): Params {
  return { [`${name}DepthMajor`]: transposed, [`${name}Pitch`]: pitch };
}

/** As words of `kind`, packed first if need be. */
export function wordSide(
  name: SideName,
  spec: Product,
  kind: WordKind,
  stored: string = name,
): Side {
  const matrix = matrixOf(name, spec);
  const perWord = matrix.transposed ? 1 : elementsPerWord[kind];
  const params = layoutParams(name, matrix, Math.ceil(lineOf(matrix) / (4 * perWord)));
  const side = { source: words[name], params };
  if (spec[name].layout !== 'prepacked') return { ...side, ...asWords(stored, matrix, kind) };
  if (matrix.dtype !== 'i1' || kind === 'BIT') return { ...side, binding: stored, steps: [] };
  const linePitch = roundUp(matrix.k, 4 * elementsPerWord.BIT);
  return { ...side, ...asWords(stored, { ...matrix, linePitch }, kind) };
}

/** bf16 or codes, widened to f32 as they are loaded. Lines and blocks must be whole quads. */
export function narrowSide(name: SideName, matrix: Matrix, block = 0): Side {
  const params = {
    ...layoutParams(name, matrix, lineOf(matrix) / 4),
    [`${name}Bits`]: bitsOf(matrix.dtype),
    [`${name}BlockQuads`]: block / 4,
  };
  const source = (matrix.dtype === 'bf16' ? bf16 : codes)[name];
  return { source, binding: name, steps: [], params };
}

/** Codes as whole numbers in f32, if their layout allows that. */
export function wholeNumberSide(name: SideName, spec: GemmSpec): Side | undefined {
  const matrix = matrixOf(name, spec);
  if (spec[name].layout !== 'prepacked' && inQuads(lineOf(matrix))) return narrowSide(name, matrix);
  if (matrix.transposed) return;
  const { binding, steps } = wordSide(name, spec, 'BYTE');
  const bytes = { ...matrix, dtype: 'i8', k: roundUp(spec.k, 16) } as const;
  return { ...narrowSide(name, bytes), binding, steps };
}
