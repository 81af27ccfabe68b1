// The kernels that multiply packed rows, each with tiles of its own shape.
import { nowhere, Place, type Plan } from '../plan.ts';
import { TensorMap } from '../tensor-map.ts';
import { chunkBytes } from './pack.ts';

/** Besides these, it holds the other fields of the kernels' parameters. */
export interface PackedProduct extends Record<'batch' | 'm' | 'n' | 'k' | 'chunks', number> {
  /** As the kernels' names have it. */
  element: string;
  a: Place;
  b: Place;
  aTransposed: boolean;
  bTransposed: boolean;
  integer: boolean;
  toFloat: boolean;
  splittable: boolean;
  largest?: Place;
  [field: string]: unknown;
}

/** The depth goes by steps of so many bytes. */
export const stepBytes = 128;

/** The depth in parts, whose raw sums go to `partials` if there are several. */
export interface Split {
  splits: number;
  splitSteps: number;
  partials?: Place;
}

export interface Tiling {
  readonly kernel: string;
  readonly rows: number;
  readonly cols: number;
  /** The tiles that keep the whole GPU busy. */
  readonly slots: number;
  /** Roughly, its share of the peak on a large product. It only ranks the candidates. */
  readonly efficiency: number;
  launch(product: PackedProduct, split: Split, plan: Plan): void;
}

export const stepsOf = ({ chunks }: PackedProduct) => Math.ceil((chunks * chunkBytes) / stepBytes);

export const tilesOf = ({ batch, m, n }: PackedProduct, { rows, cols }: Tiling) =>
  batch * Math.ceil(m / rows) * Math.ceil(n / cols);

type Shape = readonly [name: string, rows: number, cols: number, efficiency: number];

/** Those of hopper-gemm.cu. The tile of a pair is that of both its blocks. */
const wgmmaShapes: readonly Shape[] = [
  ['Flat', 64, 128, 0.55],
  ['Square', 128, 128, 0.8],
  ['SquarePair', 256, 128, 0.85],
  ['Broad', 128, 192, 0.8],
  ['TallPair', 256, 192, 0.92],
  ['Wide', 128, 256, 0.85],
  ['WidePair', 256, 256, 0.9],
];

function wgmmaTiling(multiprocessors: number, [kernel, rows, cols, efficiency]: Shape): Tiling {
  const pair = kernel.endsWith('Pair') ? 2 : 1;
  const slots = Math.floor(multiprocessors / pair);
  const tiling: Tiling = {
    ...{ kernel, rows, cols, slots, efficiency },
    launch(product, { splits, splitSteps, partials }, plan) {
      const { batch, m, n, k, chunks } = product;
      const sideMap = (place: Place, length: number, transposed: boolean) =>
        new TensorMap(place, {
          elementBytes: 1,
          sizes: transposed ? [2 * length, k, batch] : [chunks * chunkBytes, length, batch],
          box: [stepBytes, 64],
        });
      const c = partials ?? new Place('c');
      const tiles = tilesOf(product, tiling) * splits;
      // Conformance has small products, in which blocks must take tile after tile too.
      const workers = Math.min(tiles, plan.isForced ? 2 : slots);
      plan.launch(
        kernel,
        { blocks: pair * workers },
        {
          ...{ ...product, c, tiles, workers, steps: stepsOf(product), splitSteps },
          ...(partials && { toFloat: false, bias: nowhere }),
          aMap: sideMap(product.a, m, product.aTransposed),
          bMap: sideMap(product.b, n, product.bTransposed),
          cMap:
            n % 4 === 0 &&
            new TensorMap(c, { elementBytes: 4, sizes: [n, m, splits * batch], box: [32, 16] }),
        },
      );
    },
  };
  return tiling;
}

/** The parameters that gemm.cu's kernels take. */
export const mmaArguments = (product: PackedProduct, split: Split) => ({
  ...{ ...product, ...split },
  splitPanels: 2 * split.splitSteps,
});

function mmaTiling(slots: number, [kernel, rows, cols, efficiency]: Shape): Tiling {
  const tiling: Tiling = {
    ...{ kernel, rows, cols, slots, efficiency },
    launch(product, split, plan) {
      const blocks = tilesOf(product, tiling) * split.splits;
      plan.launch(kernel, { blocks }, mmaArguments(product, split));
    },
  };
  return tiling;
}

/** This GPU's kernels for a product, smallest tile first. Where wgmma can, `mma` never wins. */
export function tilingsFor(plan: Plan, product: PackedProduct): Tiling[] {
  const { element, largest, aSums, bSums } = product;
  const { multiprocessors, arch } = plan;
  const byWgmma = wgmmaShapes
    // Tall tiles leave no registers for offsets or the greatest magnitude.
    .filter(([name]) => name !== 'TallPair' || !(aSums || bSums || largest))
    .map(([name, ...shape]) => wgmmaTiling(multiprocessors, [`wgmma${element}${name}`, ...shape]))
    .filter(({ kernel }) => plan.has(kernel));
  if (byWgmma.length > 0) return byWgmma;
  const kind = largest ? 'Measuring' : element;
  return [
    mmaTiling(2 * multiprocessors, [`gemm${kind}Small`, 64, 64, 0.55]),
    mmaTiling(multiprocessors, [`gemm${kind}Large`, 128, 128, 0.8]),
    ...(arch >= 80 ? [mmaTiling(multiprocessors, [`wideGemm${kind}`, 128, 256, 0.85])] : []),
  ].filter(({ kernel }) => plan.has(kernel));
}
