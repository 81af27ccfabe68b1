import {
  bitsOf,
  type DType,
  type GemmOperand,
  type GemmSpec,
  isFloat,
  type PrepackSpec,
} from '@lowbit/core';
import { Place, type Plan } from '../plan.ts';
import { fewRowsGemm } from './few-rows.ts';
import { chunkBytes, chunksOf, defaultWidth, packedRows, packInto } from './pack.ts';
import { multiplyInTiles } from './product-tiles.ts';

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

/** From sm_80, tensor cores take 16-bit elements either way round. Lines must be whole chunks. */
function readsTransposed({ arch }: Plan, spec: Product, name: 'a' | 'b'): boolean {
  const { dtype, layout } = spec[name];
  const lineBytes = 2 * (name === 'a' ? spec.m : spec.n);
  return arch >= 80 && dtype === 'bf16' && layout === 'transposed' && lineBytes % chunkBytes === 0;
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
  if (readsTransposed(plan, spec, name)) return [sources[name] ?? new Place(name)];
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
  multiplyInTiles(plan, {
    element: integer ? `Int${width}` : dtype === 'bf16' ? 'Bf16' : 'F32',
    ...{ a, aSums, b, bSums, batch, m, n, k, chunks, integer, largest },
    aPerRow: spec.a.scales === 'row',
    bPerRow: spec.b.scales === 'row',
    aTransposed: readsTransposed(plan, spec, 'a'),
    bTransposed: readsTransposed(plan, spec, 'b'),
    toFloat: integer && spec.result === 'f32',
    splittable: !largest && !countsDifferences,
  });
}
