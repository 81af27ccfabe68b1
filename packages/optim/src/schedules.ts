import { checkArguments, checkInteger, checkOptions } from '@lowbit/core';
import { checkNonNegative, checkPositive, checkProbability } from './checks.ts';

export interface ScheduleOptions {
  /** The length of the run. Later steps stay at `floor`. */
  steps: number;
  /** Steps over which the factor rises evenly to 1. Default 0. */
  warmup?: number;
  /** The final factor. Default 0. */
  floor?: number;
}

function decaying(name: string, shape: (progress: number) => number) {
  return function (options: ScheduleOptions): (step: number) => number {
    checkArguments(`${name}(options)`, arguments, 1);
    checkOptions(name, options, ['steps', 'warmup', 'floor']);
    const { steps, warmup = 0, floor = 0 } = options ?? {};
    checkInteger('steps', steps, 1, Number.MAX_SAFE_INTEGER);
    checkInteger('warmup', warmup, 0, steps);
    checkProbability('floor', floor);
    return (step) => {
      (warmup > 0 ? checkNonNegative : checkPositive)("a schedule's step", step);
      if (step <= warmup) return step / warmup;
      if (step > steps) return floor;
      return floor + (1 - floor) * shape((step - 1 - warmup) / (steps - warmup));
    };
  };
}

/**
 * The factor of the learning rate at each step, counted from 1: a linear warm-up, and then half a
 * cosine from 1 down to `floor`.
 */
export const cosineSchedule = decaying(
  'cosineSchedule',
  (progress) => (1 + Math.cos(Math.PI * progress)) / 2,
);

/** As {@link cosineSchedule}, but the factor falls in a straight line. */
export const linearSchedule = decaying('linearSchedule', (progress) => 1 - progress);
