import { type GemmSpec, roundUp } from '@lowbit/core';
import { defaultLanes, inQuads, type Planner, type Step } from '../step.ts';
import blocks from '../wgsl/blocks.wgsl?raw';
import thinSource from './gemm-thin.wgsl?raw';
import tiledSource from './gemm-tiled.wgsl?raw';
import source from './gemm.wgsl?raw';
import { asWords, elementsPerWord, type WordKind, wordWork } from './pack.ts';

/** Up to this many rows, reading b is all the work, and tiles would leave most lanes idle. */
const maxThinRows = 12;
/** Large tiles reuse each load twice as often, but only this many of them fill a GPU. */
const minLargeTiles = 128;
/** Sums of this many byte products fit i32. Longer ones are added up in f32, part by part. */
const exactPart = 130_944;
/** A tile is never cut short, so a long f32 sum takes several steps. Each goes on from the last. */
const floatPart = 2 ** 17;

const scaleModes = { none: 0, tensor: 1, row: 2 } as const;

function kindOf({ a, b }: GemmSpec): WordKind {
  if (a.dtype === 'f32') return 'FLOAT';
  return a.dtype === 'i1' && b.dtype === 'i1' ? 'BIT' : 'BYTE';
}

function tiling({ batch, m, n }: GemmSpec) {
  const count = (rows: number, cols: number) => batch * Math.ceil(m / rows) * Math.ceil(n / cols);
  const large = Math.min(m, n) > 64 && count(128, 128) >= minLargeTiles;
  const [kernel, rows, cols] =
    m <= maxThinRows
      ? [thinSource, 4, 32]
      : large
        ? [tiledSource, 128, 128]
        : [tiledSource, 64, 64];
  return { kernel, rows, cols, workgroups: count(rows, cols) };
}

/** `ending` is WGSL that defines `noteLargest`. */
export function productSteps(spec: GemmSpec, ending: string): Step[] {
  const { batch, m, n, k, a, b, result } = spec;
  const kind = kindOf(spec);
  const side = (name: 'a' | 'b', rows: number) => {
    const { dtype, layout } = spec[name];
    const matrix = { dtype, batch, rows, k, transposed: layout === 'transposed' };
    if (layout !== 'prepacked') return asWords(name, matrix, kind);
    if (dtype !== 'i1' || kind === 'BIT') return { binding: name, steps: [] };
    return asWords(name, { ...matrix, linePitch: roundUp(k, 4 * elementsPerWord.BIT) }, kind);
  };
  const [left, right] = [side('a', m), side('b', n)];
  const { kernel, rows, cols, workgroups } = tiling(spec);
  const perWord = elementsPerWord[kind];
  const part = {
    FLOAT: kernel === tiledSource ? floatPart : k,
    BYTE: result === 'f32' ? exactPart : k,
    BIT: k,
  }[kind];
  const parts = Array.from({ length: Math.ceil(k / part) }, (_, index): Step => {
    const [start, end] = [index * part, Math.min(k, (index + 1) * part)];
    return {
      sources: [blocks, source, kernel, ending],
      constants: { KIND: kind, TILE_ROWS: rows, TILE_COLS: cols, ALIGNED: inQuads(n) },
      bind: { a: left.binding, b: right.binding },
      workgroups,
      laneWork: ((rows * cols) / defaultLanes) * ((end - start) / perWord) * wordWork[kind],
      params: {
        m,
        n,
        words: Math.ceil(k / perWord),
        firstWord: start / perWord,
        endWord: Math.ceil(end / perWord),
        terms: end - start,
        plainSums: result === 'i32',
        aDepthMajor: a.layout === 'transposed',
        bDepthMajor: b.layout === 'transposed',
        aScaleMode: scaleModes[a.scales],
        bScaleMode: scaleModes[b.scales],
        aHasOffsets: a.offsets,
        bHasOffsets: b.offsets,
      },
    };
  });
  return [...left.steps, ...right.steps, ...parts];
}

export const gemm: Planner<'gemm'> = (spec) =>
  productSteps(spec, 'fn noteLargest(magnitude: u32) {}');
