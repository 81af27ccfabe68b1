import {
  bitsOf,
  type DType,
  type GemmOperand,
  type GemmSpec,
  isFloat,
  maxExactDepth,
  type PrepackSpec,
} from '@lowbit/core';
import { Place, type Plan } from '../plan.ts';
import { fewRowsGemm } from './few-rows.ts';
import { hasWgmma, multiplyByWgmma } from './hopper-gemm.ts';
import { chunkBytes, chunksOf, defaultWidth, packedRows, packInto } from './pack.ts';

const panelChunks = 4;
/** Below this, joining the splits costs more than they gain. */
const minSplitPanels = 16;
/** This many take the large kernels on a GPU of any size, so conformance reaches those on all. */
const enoughLargeTiles = 128;

type Side = Omit<GemmOperand, 'dtype'> & { dtype: GemmOperand['dtype'] | 'bf16' };
/** As a `gemm`, but both sides may also be bf16. */
type Product = Omit<GemmSpec, 'op' | 'a' | 'b'> & Record<'a' | 'b', Side>;

/** What stands in for an operand: the side as it is stored, its packed rows, and their sums. */
export type Sources = Partial<Record<`${'a' | 'b'}${'' | 'Packed' | 'Sums'}`, Place>>;

/** The bits of a packed element, when both sides of a product have this type. */
function nativeWidth({ arch }: Plan, dtype: DType): number {
  const keepsWidth = dtype === 'i1' || (dtype === 'i4' && arch >= 75 && arch < 90);
  return keepsWidth ? bitsOf(dtype) : defaultWidth(dtype);
}

function sumRows(
  plan: Plan,
  sums: Place,
  packed: Place,
  rows: number,
  chunks: number,
  width: number,
) {
  plan.launch('sumRows', { threads: 32 * rows }, { packed, sums, rows, chunks, width });
  return sums;
}

/** A prepacked matrix is its packed rows, at their native width, and then the i32 sum of each. */
function prepackedLayout(plan: Plan, operand: string, dtype: DType, n: number, k: number) {
  const width = nativeWidth(plan, dtype);
  const chunks = chunksOf(dtype, k, width);
  return { width, chunks, sums: new Place(operand, n * chunks * chunkBytes) };
}

export function prepack(plan: Plan, { n, k, dtype, layout }: PrepackSpec): void {
  const { width, chunks, sums } = prepackedLayout(plan, 'packed', dtype, n, k);
  const matrix = { dtype, batch: 1, rows: n, depth: k, transposed: layout === 'transposed', width };
  sumRows(plan, sums, packInto(plan, new Place('packed'), 'b', matrix), n, chunks, width);
}

/** A side's packed rows and, if wanted, their sums. */
function sideOf(
  plan: Plan,
  spec: Product,
  name: 'a' | 'b',
  width: number,
  withSums: boolean,
  sources: Sources,
): [rows: Place, sums?: Place] {
  const { batch, k } = spec;
  const { dtype, layout } = spec[name];
  const rows = name === 'a' ? spec.m : spec.n;
  const matrix = { dtype, batch, rows, depth: k, transposed: layout === 'transposed', width };
  if (layout === 'prepacked') {
    const stored = prepackedLayout(plan, name, dtype, rows, k);
    const lineLength = (stored.chunks * chunkBytes * 8) / stored.width;
    const packed =
      stored.width === width ? new Place(name) : packedRows(plan, name, { ...matrix, lineLength });
    return [packed, withSums ? stored.sums : undefined];
  }
  const packed =
    sources[`${name}Packed`] ?? packedRows(plan, name, { ...matrix, source: sources[name] });
  if (!withSums) return [packed];
  if (sources[`${name}Sums`]) return [packed, sources[`${name}Sums`]];
  const sums = plan.scratch(4 * batch * rows);
  return [packed, sumRows(plan, sums, packed, batch * rows, chunksOf(dtype, k, width), width)];
}

/**
 * With `largest`, the tiles raise it to the greatest magnitude of their results. `sources`
 * stand in for the operands.
 */
export function gemm(plan: Plan, spec: Product, largest?: Place, sources: Sources = {}): void {
  const { batch, m, n, k } = spec;
  const { dtype } = spec.a;
  const bBits =
    spec.b.layout === 'prepacked' ? nativeWidth(plan, spec.b.dtype) : bitsOf(spec.b.dtype);
  if (!largest && !sources.a && fewRowsGemm(plan, spec, bBits)) return;
  const integer = !isFloat(dtype);
  const width = dtype === spec.b.dtype && !largest ? nativeWidth(plan, dtype) : 8;
  const chunks = chunksOf(dtype, k, width);
  // Turing counts the bits that differ, and corrects that by the sums of whole rows.
  const countsDifferences = width === 1 && plan.arch === 75;

  const [a, aSums] = sideOf(plan, spec, 'a', width, spec.b.offsets || countsDifferences, sources);
  const [b, bSums] = sideOf(plan, spec, 'b', width, spec.a.offsets || countsDifferences, sources);
  const args = {
    ...{ a, aSums, b, bSums, batch, m, n, k, chunks, integer, largest },
    aPerRow: spec.a.scales === 'row',
    bPerRow: spec.b.scales === 'row',
    toFloat: integer && spec.result === 'f32',
  };
  const element = integer ? `Int${width}` : dtype === 'bf16' ? 'Bf16' : 'F32';
  // The depth is split to give idle multiprocessors work, and before a sum could overflow i32.
  const maxSplitBytes = integer ? maxExactDepth : Infinity;
  const multiply = hasWgmma(plan, element) ? multiplyByWgmma : multiplyByMma;
  const split = multiply(plan, element, args, maxSplitBytes);
  if (split.splits > 1)
    plan.launch('joinSplits', { threads: batch * m * n }, { ...args, ...split, splitPanels: 0 });
}

const multiplyByMma: typeof multiplyByWgmma = (plan, element, product, maxSplitBytes) => {
  const { batch, m, n, chunks, largest } = product;
  const panels = Math.ceil(chunks / panelChunks);
  const tilesOf = (size: number) => batch * Math.ceil(m / size) * Math.ceil(n / size);
  const large =
    Math.min(m, n) > 64 && tilesOf(128) >= Math.min(plan.multiprocessors, enoughLargeTiles);
  const tiles = tilesOf(large ? 128 : 64);
  const wanted = Math.min((2 * plan.multiprocessors) / tiles, panels / minSplitPanels);
  const splitPanels =
    (element === 'Int1' && plan.arch === 75) || largest
      ? panels
      : Math.min(
          Math.ceil(panels / Math.max(1, Math.floor(wanted))),
          Math.floor(maxSplitBytes / (panelChunks * chunkBytes)),
        );
  const splits = Math.ceil(panels / splitPanels);
  const partials = splits > 1 ? plan.scratch(4 * splits * batch * m * n) : undefined;
  const kernel = `gemm${largest ? 'Measuring' : element}${large ? 'Large' : 'Small'}`;
  plan.launch(kernel, { blocks: tiles * splits }, { ...product, splits, splitPanels, partials });
  return { splits, partials };
};
