// Which layers climb to more bits, and what that costs. All of it runs on the host.
import { badInput, checkInteger, checkOptions } from '@lowbit/core';
import { checkArity, checkKind, checkRange } from '../options.ts';

/** Weights, activations and gradients. */
export const kinds = ['w', 'x', 'g'] as const;
export type Kind = (typeof kinds)[number];
export type PerKind<T> = Record<Kind, T>;

export interface AllocationOptions {
  /** The length of the run. */
  steps: number;
  /** Scores are averaged over one epoch. Default 1, which counts steps. */
  stepsPerEpoch?: number;
  /** The widths that a layer climbs. One width makes it fixed. Default `[4, 6, 8]`. */
  ladder?: readonly number[];
  /** The share of the run between promotions. Default 0.05, or 0.1 for a ladder of two. */
  interval?: number;
  /** The percentage of layers chosen each time. Default `{ w: 10, x: 20, g: 30 }`. */
  percent?: PerKind<number>;
  /** How often a layer at the top may be chosen before it becomes taboo. Default 3. */
  patience?: number;
}

/** With those that only the recipe reads, so that one object serves it and the estimate. */
export const ampaKeys = [
  'steps',
  'stepsPerEpoch',
  'ladder',
  'interval',
  'percent',
  'patience',
  'blockSize',
  'score',
  'audit',
] as const;

export interface Allocation extends Required<Omit<AllocationOptions, 'interval'>> {
  /** The steps from one promotion to the next. */
  period: number;
}

/** One kind of tensor in one layer or block. */
export interface Standing {
  bits: number;
  /** How often it was chosen at the top of the ladder. */
  picks: number;
}

export function allocationOf(options: AllocationOptions): Allocation {
  const { steps, stepsPerEpoch = 1, ladder = [4, 6, 8], patience = 3 } = options ?? {};
  checkInteger('steps', steps, 1, Number.MAX_SAFE_INTEGER);
  checkKind('the ladder', ladder, Array.isArray(ladder), 'a list of widths');
  const { interval = ladder.length === 2 ? 0.1 : 0.05, percent = { w: 10, x: 20, g: 30 } } =
    options;
  checkInteger('stepsPerEpoch', stepsPerEpoch, 1, steps);
  for (const [rung, bits] of ladder.entries())
    checkInteger('each width of a rising ladder', bits, (ladder[rung - 1] ?? 1) + 1, 8);
  if (ladder.length === 0) throw badInput('the ladder needs a width');
  checkRange('interval', interval, 0, 1);
  checkRange('patience', patience, 0, Infinity);
  checkOptions('percent', percent, kinds);
  for (const kind of kinds) checkRange(`percent.${kind}`, percent[kind], 0, 100);
  const period = stepsPerEpoch * Math.max(1, Math.round((interval * steps) / stepsPerEpoch));
  return { steps, stepsPerEpoch, ladder: [...ladder], percent: { ...percent }, patience, period };
}

/** Indices by falling score. Ties go to the lower index. */
export function ranking(scores: readonly number[]): number[] {
  return [...scores.keys()].sort((a, b) => scores[b] - scores[a]);
}

/**
 * How many of a pool are chosen in a round, counted from 1. A share of less than one layer is saved
 * up over the rounds: choosing one every time would soon take a small pool to the top.
 */
function quotaOf(size: number, percent: number, round: number): number {
  const after = (rounds: number) => Math.floor((rounds * percent * size) / 100);
  return after(1) || after(round) - after(round - 1);
}

export function promoted(
  standings: readonly Standing[],
  scores: readonly number[],
  kind: Kind,
  { ladder, percent, patience }: Allocation,
  round: number,
): Standing[] {
  const top = ladder[ladder.length - 1];
  const chosen = ranking(scores)
    .filter((index) => standings[index].bits < top || standings[index].picks < patience)
    .slice(0, quotaOf(standings.length, percent[kind], round));
  return standings.map(({ bits, picks }, index) => {
    if (!chosen.includes(index)) return { bits, picks };
    const next = ladder.find((width) => width > bits);
    return next ? { bits: next, picks } : { bits, picks: picks + 1 };
  });
}

/** The bit operations of one training step. */
export function trainingBitOps(multiplyAdds: number, { w, x, g }: PerKind<number>): number {
  return multiplyAdds * (w * x + w * g + x * g);
}

/** The share of the bit operations of 8-bit training that was saved. */
export function reductionRatio(bitOps: number, multiplyAdds: number): number {
  return 1 - bitOps / trainingBitOps(multiplyAdds, { w: 8, x: 8, g: 8 });
}

/** The reduction ratio of a whole run with made-up scores. */
export function dryRun(
  multiplyAdds: readonly number[],
  options: AllocationOptions,
  scoreOf: (layer: number, atTop: boolean) => number,
): number {
  const allocation = allocationOf(options);
  const { ladder, period, steps } = allocation;
  const start = multiplyAdds.map(() => ({ bits: ladder[0], picks: 0 }));
  const standings = { w: start, x: start, g: start };
  let [bitOps, total] = [0, 0];
  for (let step = 0; step < steps; step += period) {
    for (const [layer, count] of multiplyAdds.entries()) {
      const [w, x, g] = kinds.map((kind) => standings[kind][layer].bits);
      const work = count * Math.min(period, steps - step);
      bitOps += trainingBitOps(work, { w, x, g });
      total += work;
    }
    for (const kind of kinds) {
      const scores = standings[kind].map(({ bits }, layer) =>
        scoreOf(layer, bits === ladder.at(-1)),
      );
      standings[kind] = promoted(standings[kind], scores, kind, allocation, step / period + 1);
    }
  }
  return reductionRatio(bitOps, total);
}

/** An estimate, before training, of the least and the most that AMPA saves on layers of these costs. */
export function ampaReductionRange(
  multiplyAdds: readonly number[],
  options: AllocationOptions,
): [least: number, most: number] {
  checkArity('ampaReductionRange', arguments.length, 2);
  checkOptions(
    'ampaReductionRange',
    options as Partial<Record<(typeof ampaKeys)[number], unknown>>,
    ampaKeys,
  );
  const isList = Array.isArray(multiplyAdds) && multiplyAdds.length > 0;
  checkKind('multiplyAdds', multiplyAdds, isList, 'a list with a number for each layer');
  for (const count of multiplyAdds) checkRange('each of multiplyAdds', count, 0, Number.MAX_VALUE);
  return [
    dryRun(multiplyAdds, options, (layer, atTop) => (atTop ? 0 : multiplyAdds[layer])),
    dryRun(multiplyAdds, options, (layer) => -multiplyAdds[layer]),
  ];
}
