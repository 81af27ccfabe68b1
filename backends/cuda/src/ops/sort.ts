import type { SortSpec } from '@lowbit/core';
import { nowhere, Place, type Plan } from '../plan.ts';

const maxTile = 2048;

/**
 * Writes the `indices` that put f32 `x` in descending order, or u32 `x` in ascending order. Gives
 * the sorted entries: 64 bits each, a key above its index.
 */
export function sortInto(
  plan: Plan,
  indices: Place,
  x: Place,
  length: number,
  floats: boolean,
): Place {
  const tile = Math.min(maxTile, 2 ** Math.ceil(Math.log2(length)));
  let [to, from] = [plan.scratch(8 * length), plan.scratch(8 * length)];
  const args = (run: number, sorted: number) => ({
    ...{ x, from, to, length, floats, run },
    indices: sorted >= length ? indices : nowhere,
  });
  plan.launch('sortTiles', { blocks: Math.ceil(length / tile) }, args(tile, tile));
  for (let run = tile; run < length; run *= 2) {
    [to, from] = [from, to];
    plan.launch('mergeRuns', { threads: length }, args(run, 2 * run));
  }
  return to;
}

export function sort(plan: Plan, { length }: SortSpec): void {
  sortInto(plan, new Place('indices'), new Place('x'), length, true);
}
