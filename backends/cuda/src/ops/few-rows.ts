// Products of a few rows, in one launch that reads b where it lies. Each function says whether it
// took the product.
import {
  bitsOf,
  blockGemmRun,
  type DType,
  type GemmOperand,
  type GemmSpec,
  isFloat,
  maxExactDepth,
  type MixedProduct,
} from '@lowbit/core';
import type { Plan } from '../plan.ts';

type Sizes = Record<'batch' | 'm' | 'n' | 'k', number>;
type Side = Omit<GemmOperand, 'dtype'> & { dtype: DType };
type GemmProduct = Sizes & Pick<GemmSpec, 'result'> & Record<'a' | 'b', Side>;
type Kind = 'Floats' | 'Codes' | 'Blocks';

interface Sides extends Record<'aBits' | 'bBits' | 'aBlock' | 'bBlock', number> {
  toFloat?: boolean;
}

/** Up to so many rows, these kernels beat any tiles. */
export const fewRows = 16;

/** The bytes of a row of b that a warp takes at once. */
const stepBytes = 64;
/** Enough to keep a multiprocessor's memory requests under way. */
const busyWarps = 32;

/** The rows of a and of b that a block takes. */
function blockShape({ arch }: Plan, kind: Kind, m: number, bBits: number): [number, number] {
  if (kind !== 'Floats') return [16, 16];
  if (m <= Number(process.env.ONE ?? 2)) return [1, 16];
  return bBits === 32 || arch >= 80 ? [16, 32] : [4, 16];
}

function launch(plan: Plan, kind: Kind, { batch, m, n, k }: Sizes, sides: Sides): true {
  const [rows, cols] = blockShape(plan, kind, m, sides.bBits);
  const [rowGroups, colGroups] = [Math.ceil(m / rows), Math.ceil(n / cols)];
  const blocks = batch * rowGroups * colGroups;
  const steps = Math.ceil((k * sides.bBits) / 8 / stepBytes);
  const wanted = (Number(process.env.BUSY ?? busyWarps) * plan.multiprocessors) / blocks;
  const maxWarps = kind === 'Floats' && rows > 1 ? 12 : 16;
  const most = Math.min(
    maxWarps,
    Math.max(Number(process.env.LEAST ?? 4), 2 ** Math.floor(Math.log2(wanted))),
  );
  const warps = Math.ceil(steps / Math.ceil(steps / most));
  plan.launch(
    `${rows === 1 ? 'oneRow' : 'fewRows'}${kind}${sides.bBits}`,
    { blocks, blockThreads: 32 * warps },
    { m, n, k, rowGroups, colGroups, toFloat: false, ...sides },
  );
  return true;
}

/** `bBits` is the width that b is stored at. */
export function fewRowsGemm(plan: Plan, spec: GemmProduct, bBits: number): boolean {
  const { batch, m, n, k, a, b } = spec;
  const aBits = bitsOf(a.dtype);
  const isPlain = ({ layout, offsets }: Side) => layout !== 'transposed' && !offsets;
  if (m > Number(process.env.FEW ?? fewRows) || k % blockGemmRun !== 0 || k > maxExactDepth)
    return false;
  if (!isPlain(a) || !isPlain(b) || Math.min(aBits, bBits) < 4) return false;
  return launch(plan, isFloat(a.dtype) ? 'Floats' : 'Codes', spec, {
    ...{ aBits, bBits, toFloat: spec.result === 'f32' },
    aBlock: a.scales === 'row' ? k : batch * m * k,
    bBlock: b.scales === 'row' ? k : batch * n * k,
  });
}

/** For `widening-gemm` and `block-gemm`, with any number of rows. */
export function fewRowsMixed(plan: Plan, spec: MixedProduct): boolean {
  const { k, a, b } = spec;
  const [aBits, bBits] = [bitsOf(a.dtype), bitsOf(b.dtype)];
  if (a.layout !== 'rows' || b.layout !== 'rows' || a.offsets) return false;
  if (k % blockGemmRun !== 0 || b.block % blockGemmRun !== 0) return false;
  if (bBits < 4 || aBits < Math.max(8, bBits)) return false;
  const sides = { aBits, bBits, aBlock: a.block, bBlock: b.block };
  return launch(plan, a.block ? 'Blocks' : 'Floats', spec, sides);
}

/** Whether square tiles of this size are faster, being full enough and many enough. */
export function fillsGpu({ multiprocessors }: Plan, { batch, m, n }: Sizes, tileSize: number) {
  if (process.env.FILLS) return process.env.FILLS === '1';
  const tiles = batch * Math.ceil(m / tileSize) * Math.ceil(n / tileSize);
  return m > tileSize / 2 && 3 * tiles >= Math.min(multiprocessors, 144);
}
