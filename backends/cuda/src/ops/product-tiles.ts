// The candidates for a product of packed rows: a tiling, and the parts that the depth is split into.
import { maxExactDepth } from '@lowbit/core';
import { Place, type Plan } from '../plan.ts';
import { type Candidate, minTimedWork, sizeClassOf, type Timing } from '../tuner.ts';
import { chunkBytes } from './pack.ts';
import {
  mmaArguments,
  type PackedProduct,
  stepBytes,
  stepsOf,
  tilesOf,
  type Tiling,
  tilingsFor,
} from './tilings.ts';

/** Below this, joining the splits costs more than they gain. */
const minSplitSteps = 8;

/** The steps of each split, if there are about `wanted` splits. No sum may overflow i32. */
function splitStepsFor(product: PackedProduct, wanted: number): number {
  const steps = stepsOf(product);
  if (!product.splittable) return steps;
  const splits = Math.max(1, Math.floor(Math.min(wanted, steps / minSplitSteps)));
  const longest = product.integer ? Math.floor(maxExactDepth / stepBytes) : Infinity;
  return Math.min(Math.ceil(steps / splits), longest);
}

/** Splits give idle multiprocessors work. */
const splitsToFill = (product: PackedProduct, tiling: Tiling) =>
  tiling.slots / tilesOf(product, tiling);

/** A rough time, in bytes that the whole GPU could multiply meanwhile. */
function estimate(product: PackedProduct, tiling: Tiling, splitSteps: number): number {
  const { rows, cols, slots, efficiency } = tiling;
  const splits = Math.ceil(stepsOf(product) / splitSteps);
  const waves = Math.ceil((tilesOf(product, tiling) * splits) / slots);
  // A tile's start and end count as two steps. Joining is a launch, and a trip for each sum.
  const joining = 2 ** 31 + 2 ** 11 * splits * product.batch * product.m * product.n;
  const tileWork = rows * cols * (splitSteps + 2) * stepBytes;
  return (waves * slots * tileWork) / efficiency + (splits > 1 ? joining : 0);
}

function candidateOf(product: PackedProduct, tiling: Tiling, splitSteps: number): Candidate {
  const splits = Math.ceil(stepsOf(product) / splitSteps);
  const length = product.batch * product.m * product.n;
  return {
    name: splits > 1 ? `${tiling.kernel} in ${splits} splits` : tiling.kernel,
    add(plan) {
      const partials = splits > 1 ? plan.scratch(4 * splits * length) : undefined;
      const split = { splits, splitSteps, partials };
      tiling.launch(product, split, plan);
      if (partials) plan.launch('joinSplits', { threads: length }, mmaArguments(product, split));
    },
  };
}

/** Those whose tiles are not mostly empty, likeliest first. */
function candidatesFor(plan: Plan, product: PackedProduct): Candidate[] {
  const [smallest, ...larger] = tilingsFor(plan, product);
  const fitting = larger.filter(({ rows, cols }) => 2 * product.m > rows && 2 * product.n > cols);
  return [smallest, ...fitting]
    .flatMap((tiling) => {
      // Floats round by their splits, so there the shape alone decides on those.
      const wanted = product.integer
        ? [1, splitsToFill(product, tiling)]
        : [splitsToFill(product, smallest)];
      const options = [...new Set(wanted.map((each) => splitStepsFor(product, each)))].map(
        (splitSteps) => ({ tiling, splitSteps, time: estimate(product, tiling, splitSteps) }),
      );
      return options.filter(({ time }) => options.every((other) => time < 2 * other.time));
    })
    .sort((one, other) => one.time - other.time)
    .map(({ tiling, splitSteps }) => candidateOf(product, tiling, splitSteps));
}

/** The product as cuBLASLt takes it, if it is plain. */
function matmulOf(plan: Plan, product: PackedProduct): Timing['matmul'] {
  const { element, batch, k, chunks, toFloat, aTransposed, bTransposed } = product;
  const elementBytes = ({ Int8: 1, Bf16: 2, F32: 4 } as Partial<Record<string, number>>)[element];
  if (!elementBytes || batch > 1 || toFloat || plan.takes('bias')) return undefined;
  // Packed rows end in zeros, but a transposed side has only k lines.
  const depth = (chunks * chunkBytes) / elementBytes;
  if (depth !== k && (aTransposed || bTransposed)) return undefined;
  return { ...product, k: depth, elementBytes };
}

function timingOf(plan: Plan, product: PackedProduct): Timing | undefined {
  const { batch, m, n, k, chunks, toFloat, aTransposed, bTransposed, aSums, bSums } = product;
  if (batch * m * n * chunks * chunkBytes < minTimedWork) return undefined;
  const sizes = [m, n, k].map(sizeClassOf);
  return {
    kind: [batch, sizes, n % 4 === 0, toFloat, aTransposed, bTransposed, !aSums && !bSums],
    result: [new Place('c'), 4 * batch * m * n],
    matmul: matmulOf(plan, product),
  };
}

export function multiplyInTiles(plan: Plan, product: PackedProduct): void {
  plan.choose({ candidates: candidatesFor(plan, product), timing: timingOf(plan, product) });
}
