import { type GemmSpec, maxExactDepth, type PrepackSpec } from '@lowbit/core';
import { Place, type Plan } from '../plan.ts';
import { chunkBytes, chunksOf, packedRows, packInto } from './pack.ts';

const panelChunks = 4;
const maxExactPanels = Math.floor(maxExactDepth / (panelChunks * chunkBytes));
/** Below this, joining the splits costs more than they gain. */
const minSplitPanels = 16;

function sumRows(plan: Plan, sums: Place, packed: Place, rows: number, chunks: number): Place {
  plan.launch('sumRows', { threads: 32 * rows }, { packed, sums, rows, chunks });
  return sums;
}

/** A prepacked matrix is its packed rows, and then the i32 sum of each. */
const prepackedSums = (operand: string, n: number, chunks: number) =>
  new Place(operand, n * chunks * chunkBytes);

export function prepack(plan: Plan, { n, k, dtype, layout }: PrepackSpec): void {
  const matrix = { dtype, batch: 1, rows: n, depth: k, transposed: layout === 'transposed' };
  const chunks = chunksOf(dtype, k);
  const packed = packInto(plan, new Place('packed'), 'b', matrix);
  sumRows(plan, prepackedSums('packed', n, chunks), packed, n, chunks);
}

/** A side's packed rows and, if the other side has offsets, their sums. */
function sideOf(plan: Plan, spec: GemmSpec, name: 'a' | 'b'): [rows: Place, sums?: Place] {
  const { batch, k } = spec;
  const { dtype, layout } = spec[name];
  const [rows, other] = name === 'a' ? [spec.m, spec.b] : [spec.n, spec.a];
  const chunks = chunksOf(dtype, k);
  if (layout === 'prepacked') {
    return [new Place(name), other.offsets ? prepackedSums(name, rows, chunks) : undefined];
  }
  const transposed = layout === 'transposed';
  const packed = packedRows(plan, name, { dtype, batch, rows, depth: k, transposed });
  if (!other.offsets) return [packed];
  return [packed, sumRows(plan, plan.scratch(4 * batch * rows), packed, batch * rows, chunks)];
}

export function gemm(plan: Plan, spec: GemmSpec): void {
  const { batch, m, n, k } = spec;
  const integer = spec.a.dtype !== 'f32';
  const chunks = chunksOf(spec.a.dtype, k);
  const panels = Math.ceil(chunks / panelChunks);

  const tilesOf = (size: number) => batch * Math.ceil(m / size) * Math.ceil(n / size);
  const large = Math.min(m, n) > 64 && tilesOf(128) >= plan.multiprocessors;
  const tiles = tilesOf(large ? 128 : 64);
  // The depth is split to give idle multiprocessors work, and before a sum could overflow i32.
  const wanted = Math.min((2 * plan.multiprocessors) / tiles, panels / minSplitPanels);
  const splitPanels = Math.min(
    Math.ceil(panels / Math.max(1, Math.floor(wanted))),
    integer ? maxExactPanels : Infinity,
  );
  const splits = Math.ceil(panels / splitPanels);

  const [a, aSums] = sideOf(plan, spec, 'a');
  const [b, bSums] = sideOf(plan, spec, 'b');
  const args = {
    ...{ a, aSums, b, bSums, batch, m, n, k, chunks, splits, splitPanels, integer },
    aPerRow: spec.a.scales === 'row',
    bPerRow: spec.b.scales === 'row',
    toFloat: integer && spec.result === 'f32',
    partials: splits > 1 && plan.scratch(4 * splits * batch * m * n),
  };
  const kernel = `gemm${integer ? 'Int8' : 'F32'}${large ? 'Large' : 'Small'}`;
  plan.launch(kernel, { blocks: tiles * splits }, args);
  if (splits > 1) plan.launch('joinSplits', { threads: batch * m * n }, args);
}
