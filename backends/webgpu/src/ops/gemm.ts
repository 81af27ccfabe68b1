import type { GemmSpec } from '@lowbit/core';
import { defaultLanes, type Params, type Planner, type Step } from '../step.ts';
import type { Tuning } from '../tuning.ts';
import blocks from '../wgsl/blocks.wgsl?raw';
import source from './gemm/product.wgsl?raw';
import {
  matrixShape,
  maxThinRows,
  type Sizes,
  thinShape,
  tileCount,
  tiledShape,
} from './gemm/shapes.ts';
import { type Side, wholeNumberSide, wordSide } from './gemm/sides.ts';
import { elementsPerWord, type WordKind, wordWork } from './pack.ts';

/** Sums of this many byte products fit i32. Longer ones are added up in f32, part by part. */
const exactPart = 130_944;
/** A tile is never cut short, so a long f32 sum takes several steps. Each goes on from the last. */
const floatPart = 2 ** 17;

const scaleModes = { none: 0, tensor: 1, row: 2 } as const;

export interface Product extends Sizes {
  readonly k: number;
  readonly kind: WordKind;
  readonly sides: readonly [Side, Side];
  /** Whether the sides give their codes as f32. */
  readonly codesAsFloats?: boolean;
  /** The most terms that one step may sum. */
  readonly part?: number;
  readonly params: Params;
  /** WGSL that defines `noteLargest`. */
  readonly ending?: string;
}

export function productSteps(product: Product, tuning: Tuning): Step[] {
  const { m, n, k, kind, sides, codesAsFloats = false } = product;
  const { ending = 'fn noteLargest(magnitude: u32) {}' } = product;
  const [left, right] = sides;
  const arithmetic = codesAsFloats ? 'FLOAT' : kind;
  const perWord = elementsPerWord[arithmetic];
  const [thin, words] = [m <= maxThinRows, Math.ceil(k / perWord)];
  const { program, rows, cols, params } = thin
    ? thinShape(product, words, right.params.bDepthMajor === true)
    : ((arithmetic === 'BYTE' ? matrixShape(product, tuning) : undefined) ??
      tiledShape(product, tuning));
  const { part = kind === 'FLOAT' && !thin ? floatPart : k } = product;
  const laneResults = (rows * cols) / (program.lanes ?? defaultLanes);
  const parts = Array.from({ length: Math.ceil(k / part) }, (_, index): Step => {
    const [start, end] = [index * part, Math.min(k, (index + 1) * part)];
    return {
      ...program,
      sources: [blocks, source, left.source, right.source, ...program.sources, ending],
      constants: { KIND: kind, CODES_AS_FLOATS: codesAsFloats, ...program.constants },
      bind: { a: left.binding, b: right.binding },
      workgroups: tileCount(product, rows, cols),
      laneWork: laneResults * ((end - start) / perWord) * wordWork[arithmetic],
      params: {
        ...{ m, n, words, ...left.params, ...right.params, ...params, ...product.params },
        firstWord: start / perWord,
        endWord: Math.ceil(end / perWord),
        terms: end - start,
      },
    };
  });
  return [...left.steps, ...right.steps, ...parts];
}

function kindOf({ a, b }: GemmSpec): WordKind {
  if (a.dtype === 'f32') return 'FLOAT';
  return a.dtype === 'i1' && b.dtype === 'i1' ? 'BIT' : 'BYTE';
}

function sidesOf(spec: GemmSpec, kind: WordKind, tuning: Tuning) {
  // Partial sums wait in c, so there can be only one part. Few rows wait for memory in any case.
  if (kind === 'BYTE' && tuning.codesAsFloats && spec.m > maxThinRows && spec.k <= exactPart) {
    const [left, right] = [wholeNumberSide('a', spec), wholeNumberSide('b', spec)];
    if (left && right) return { sides: [left, right], codesAsFloats: true } as const;
  }
  return { sides: [wordSide('a', spec, kind), wordSide('b', spec, kind)] } as const;
}

export function productOf(spec: GemmSpec, tuning: Tuning): Product {
  const { batch, m, n, k, a, b, result } = spec;
  const kind = kindOf(spec);
  return {
    ...{ batch, m, n, k, kind, ...sidesOf(spec, kind, tuning) },
    ...(kind === 'BYTE' && result === 'f32' && { part: exactPart }),
    params: {
      plainSums: result === 'i32',
      aScaleMode: scaleModes[a.scales],
      bScaleMode: scaleModes[b.scales],
      aHasOffsets: a.offsets,
      bHasOffsets: b.offsets,
    },
  };
}

export const gemm: Planner<'gemm'> = (spec, tuning) =>
  productSteps(productOf(spec, tuning), tuning);
