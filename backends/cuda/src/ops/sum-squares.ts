import type { SumSquaresSpec } from '@lowbit/core';
import type { Plan } from '../plan.ts';
import { startsOf, tileFor } from './tensor-list.ts';

export function sumSquares(plan: Plan, { dtype, lengths }: SumSquaresSpec): void {
  const tile = tileFor(plan, lengths, 2 ** 16);
  const firstBlocks = startsOf(lengths.map((length) => Math.ceil(length / tile)));
  const blocks = firstBlocks[lengths.length];
  const args = {
    table: plan.addressTable(lengths.map((_, index) => `x${index}`)),
    firstBlocks: plan.constant(firstBlocks),
    lengths: plan.constant(Uint32Array.from(lengths)),
    partials: plan.scratch(4 * blocks),
    members: lengths.length,
    blocks,
    tile,
    is16Bit: dtype !== 'f32',
    isBf16: dtype === 'bf16',
  };
  plan.launch('sumSquaresOfTiles', { blocks }, args);
  plan.launch('sumPartialSquares', { blocks: 1 }, args);
}
