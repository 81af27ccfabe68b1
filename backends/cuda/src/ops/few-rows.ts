// Products of a few rows, in one launch that reads b where it lies.
import {
  bitsOf,
  blockGemmRun,
  type DType,
  type GemmOperand,
  type GemmSpec,
  isFloat,
  type MixedProduct,
} from '@lowbit/core';
import type { Plan } from '../plan.ts';

type Sizes = Record<'batch' | 'm' | 'n' | 'k', number>;
type Side = Omit<GemmOperand, 'dtype'> & { dtype: DType };
type Product = Sizes & Pick<GemmSpec, 'result'> & Record<'a' | 'b', Side>;
type Kind = 'Floats' | 'Codes' | 'Blocks';

interface Sides extends Record<'aBits' | 'bBits' | 'aBlock' | 'bBlock', number> {
  toFloat?: boolean;
}

/** Up to so many rows, these kernels beat any tiles. */
export const fewRows = 16;

/** One block sums the whole depth. Tiles split a longer one, which also keeps sums within i32. */
const maxDepth = 2 ** 15;
/** The bytes of a row of b that a warp takes at once. */
const stepBytes = 64;
/** Enough to keep a multiprocessor's memory requests under way. */
const busyWarps = 32;
/** Neighbouring warps read neighbouring steps, so these ask for whole cache lines. */
const minWarps = 4;

/** The rows of a and of b that a block takes, and the most warps that it may have. */
function blockShape({ arch }: Plan, kind: Kind, m: number, bBits: number): number[] {
  if (kind !== 'Floats') return [16, 16, 16];
  if (m <= 2) return [1, 16, 16];
  return bBits === 32 || arch >= 80 ? [16, 32, 12] : [4, 16, 12];
}

function launch(plan: Plan, kind: Kind, { batch, m, n, k }: Sizes, sides: Sides): void {
  const [rows, cols, maxWarps] = blockShape(plan, kind, m, sides.bBits);
  const [rowGroups, colGroups] = [Math.ceil(m / rows), Math.ceil(n / cols)];
  const blocks = batch * rowGroups * colGroups;
  const wanted = 2 ** Math.floor(Math.log2((busyWarps * plan.multiprocessors) / blocks));
  const most = Math.min(maxWarps, Math.max(minWarps, wanted));
  const steps = Math.ceil((k * sides.bBits) / 8 / stepBytes);
  const warps = Math.ceil(steps / Math.ceil(steps / most));
  plan.launch(
    `${rows === 1 ? 'oneRow' : 'fewRows'}${kind}${sides.bBits}`,
    { blocks, blockThreads: 32 * warps },
    { m, n, k, rowGroups, colGroups, toFloat: false, ...sides },
  );
}

/** Says whether it took the `gemm`. `bBits` is the width that b is stored at. */
export function fewRowsGemm(plan: Plan, spec: Product, bBits: number): boolean {
  const { batch, m, n, k, a, b } = spec;
  const aBits = bitsOf(a.dtype);
  const isPlain = ({ layout, offsets }: Side) => layout !== 'transposed' && !offsets;
  if (m > fewRows || k % blockGemmRun !== 0 || k > maxDepth) return false;
  if (!isPlain(a) || !isPlain(b) || Math.min(aBits, bBits) < 4) return false;
  launch(plan, isFloat(a.dtype) ? 'Floats' : 'Codes', spec, {
    ...{ aBits, bBits, toFloat: spec.result === 'f32' },
    aBlock: a.scales === 'row' ? k : batch * m * k,
    bBlock: b.scales === 'row' ? k : batch * n * k,
  });
  return true;
}

/** The same for `widening-gemm` and `block-gemm`, with any number of rows. */
export function fewRowsMixed(plan: Plan, spec: MixedProduct): boolean {
  const { k, a, b } = spec;
  const [aBits, bBits] = [bitsOf(a.dtype), bitsOf(b.dtype)];
  if (a.layout !== 'rows' || b.layout !== 'rows' || a.offsets) return false;
  if (k % blockGemmRun !== 0 || b.block % blockGemmRun !== 0 || k > maxDepth) return false;
  if (bBits < 4 || aBits < Math.max(8, bBits)) return false;
  const sides = { aBits, bBits, aBlock: a.block, bBlock: b.block };
  launch(plan, a.block ? 'Blocks' : 'Floats', spec, sides);
  return true;
}

/** A third of a large GPU. So many are enough on any, so that conformance reaches the tiles. */
const enoughTiles = 48;

/** Whether square tiles of this size are faster, being full enough and many enough. */
export function fillsGpu({ multiprocessors }: Plan, { batch, m, n }: Sizes, tileSize: number) {
  const tiles = batch * Math.ceil(m / tileSize) * Math.ceil(n / tileSize);
  return m > tileSize / 2 && tiles >= Math.min(multiprocessors / 3, enoughTiles);
}
