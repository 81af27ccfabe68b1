// Products of packed rows on Hopper's wgmma.
import { Place, type Plan } from '../plan.ts';
import { TensorMap } from '../tensor-map.ts';
import { chunkBytes } from './pack.ts';

/** The rows and columns of each kernel's tile. */
const tileShapes = { Wide: [128, 256], Square: [128, 128], Flat: [64, 128] } as const;

const stepBytes = 128;
/** Below this, joining the splits costs more than they gain. */
const minSplitSteps = 8;

type PackedProduct = Record<'batch' | 'm' | 'n' | 'chunks', number> &
  Record<'a' | 'b', Place> & { toFloat: boolean; largest?: Place };

/** Whether this GPU has such kernels for an element type. */
export const hasWgmma = (plan: Plan, element: string) => plan.has(`wgmma${element}Square`);

/** Gives the number of splits of the depth, and the sums of each if there are several. */
export function multiplyByWgmma(
  plan: Plan,
  element: string,
  product: PackedProduct,
  maxSplitBytes: number,
): { splits: number; partials?: Place } {
  const { batch, m, n, chunks, a, b } = product;
  const { multiprocessors } = plan;
  const tilesOf = ([rows, cols]: readonly number[]) =>
    batch * Math.ceil(m / rows) * Math.ceil(n / cols);
  const shapes = Object.entries(tileShapes).filter(([name]) => plan.has(`wgmma${element}${name}`));
  const [name, shape] =
    shapes.find(([name]) => name === process.env.TILE) ??
    shapes.find(([, shape]) => m > 64 && tilesOf(shape) >= 0.9 * multiprocessors) ??
    shapes[shapes.length - 1];
  const rowBytes = chunks * chunkBytes;
  const steps = Math.ceil(rowBytes / stepBytes);
  const wanted = Math.floor(Math.min(multiprocessors / tilesOf(shape), steps / minSplitSteps));
  const splitSteps = product.largest
    ? steps
    : Math.min(Math.ceil(steps / Math.max(1, wanted)), Math.floor(maxSplitBytes / stepBytes));
  const splits = Math.ceil(steps / splitSteps);
  const partials = splits > 1 ? plan.scratch(4 * splits * batch * m * n) : undefined;
  const c = partials ?? new Place('c');
  const sideMap = (place: Place, rows: number, tileRows: number) =>
    new TensorMap(place, {
      elementBytes: 1,
      sizes: [rowBytes, rows, batch],
      box: [stepBytes, tileRows],
    });
  const tiles = tilesOf(shape) * splits;
  const blocks = Math.min(tiles, multiprocessors);
  plan.launch(
    `wgmma${element}${name}`,
    { blocks },
    {
      ...{ ...product, c, tiles, blocks, steps, splitSteps },
      aMap: sideMap(a, m, shape[0]),
      bMap: sideMap(b, n, shape[1]),
      cMap:
        n % 4 === 0 &&
        new TensorMap(c, { elementBytes: 4, sizes: [n, m, splits * batch], box: [32, 16] }),
      toFloat: product.toFloat && splits === 1,
    },
  );
  return { splits, partials };
}
