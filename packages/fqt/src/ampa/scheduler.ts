// Carries the allocation out on layers, whose widths and counters are values of their state.
import { assign, badInput, lazy, LowbitError } from '@lowbit/core';
import { checkOneInput } from '../options.ts';
import { decideLater } from '../read-back.ts';
import { checkLayers, type LayerState, type ScheduledLayer } from '../recipe.ts';
import {
  type Allocation,
  kinds,
  type PerKind,
  promoted,
  ranking,
  reductionRatio,
} from './allocation.ts';

const sum = (values: readonly number[]) => values.reduce((total, value) => total + value, 0);

export function widthsOf({ values }: LayerState): PerKind<number> {
  return { w: values.wBits, x: values.xBits, g: values.gBits };
}

/** The share of the top 30% by one score that is also in the top 30% by another. */
function topOverlap(first: readonly number[], second: readonly number[]): number {
  const count = Math.max(1, Math.floor(0.3 * first.length));
  const [a, b] = [first, second].map((scores) => ranking(scores).slice(0, count));
  return a.filter((index) => b.includes(index)).length / count;
}

type Scored = { values: LayerState['values']; sums: Record<string, number> };

function scoresOf({ values }: LayerState, read: Record<string, readonly number[]>): Scored {
  const sums = Object.fromEntries(Object.entries(read).map(([name, [sum]]) => [name, sum]));
  if (!Object.values(sums).every(Number.isFinite)) {
    throw new LowbitError(
      'non-finite',
      'a sensitivity score of ampa is not finite: training has diverged',
    );
  }
  return { values, sums };
}

function promotePool(
  pool: readonly Scored[],
  allocation: Allocation,
  blockSize: number,
  round: number,
): void {
  const blocks = Array.from({ length: Math.ceil(pool.length / blockSize) }, (_, index) =>
    pool.slice(index * blockSize, (index + 1) * blockSize),
  );
  for (const kind of kinds) {
    const [bits, picks] = [`${kind}Bits`, `${kind}Picks`];
    const scores = blocks.map(
      (block) => sum(block.map(({ sums }) => sums[`${kind}Score`])) / block.length,
    );
    const standings = blocks.map(([{ values }]) => ({ bits: values[bits], picks: values[picks] }));
    for (const [index, next] of promoted(standings, scores, kind, allocation, round).entries()) {
      for (const { values } of blocks[index])
        Object.assign(values, { [bits]: next.bits, [picks]: next.picks });
    }
  }
  for (const kind of pool.length > 0 && 'wEffect' in pool[0].sums ? ['w', 'x'] : []) {
    const column = (name: string) => pool.map(({ sums }) => Math.abs(sums[kind + name]));
    const overlap = topOverlap(column('Score'), column('Effect'));
    for (const { values } of pool) values[`${kind}Overlap`] += overlap;
  }
}

/** At the end of a measuring epoch, reads the scores and promotes. Otherwise it does nothing. */
export async function schedule(
  layers: readonly ScheduledLayer[],
  allocation: Allocation,
  blockSize: number,
): Promise<void> {
  const round = Math.floor(layers[0].step / allocation.period);
  if (round <= layers[0].state.values.round) return;
  const states = layers.map(({ state }) => state);
  await decideLater(states, (read) => {
    const scored = states.map((state, index) => scoresOf(state, read[index]));
    // The scores of linear and convolution layers cannot be compared.
    for (const convolution of [false, true]) {
      const pool = scored.filter((_, index) => layers[index].convolution === convolution);
      promotePool(pool, allocation, blockSize, round);
    }
    states.forEach(({ tensors, values }, index) => {
      values.round = round;
      // What later steps have added counts for the next round.
      for (const [name, tensor] of Object.entries(tensors))
        assign(tensor, lazy(tensor).sub(scored[index].sums[name]));
    });
  });
}

export interface AmpaReport {
  /** Each layer's present widths. */
  widths: PerKind<number>[];
  /** The share of 8-bit training's bit operations saved so far. */
  reductionRatio: number;
  meanWeightBits: number;
  /** For one sample. */
  inferenceBitOps: number;
  /** With `audit`: how far the scores of weights and activations picked the truly sensitive layers. */
  overlap?: { w: number; x: number };
}

/** What training has cost, and what the model would cost as it stands. */
export function ampaReport(layers: readonly ScheduledLayer[], ...surplus: unknown[]): AmpaReport {
  checkOneInput('ampaReport', [layers, ...surplus]);
  checkLayers(layers);
  const all = layers.map(({ state }) => state.values).filter((values) => 'wBits' in values);
  if (all.length === 0) throw badInput('none of the layers is trained with ampa');
  const total = (of: (values: LayerState['values']) => number) => sum(all.map(of));
  const rounds = total(({ round }) => round);
  return {
    widths: all.map((values) => widthsOf({ values, tensors: {} })),
    reductionRatio: reductionRatio(
      total(({ bitOps }) => bitOps),
      total(({ multiplyAdds }) => multiplyAdds),
    ),
    meanWeightBits:
      total(({ weights, wBits }) => weights * wBits) / total(({ weights }) => weights),
    inferenceBitOps: total(
      ({ weights, positions, wBits, xBits }) => weights * positions * wBits * xBits,
    ),
    ...('wOverlap' in all[0] &&
      rounds > 0 && {
        overlap: {
          w: total(({ wOverlap }) => wOverlap) / rounds,
          x: total(({ xOverlap }) => xOverlap) / rounds,
        },
      }),
  };
}
