import { checkInteger } from '@lowbit/core';
import { checkProbability } from './settings.ts';

export interface ScheduleOptions {
  /** The length of the run. Later steps stay at `floor`. */
  steps: number;
  /** Steps over which the factor rises evenly to 1. Default 0. */
  warmup?: number;
  /** The final factor. Default 0. */
  floor?: number;
}

function decaying(shape: (progress: number) => number) {
  return ({ steps, warmup = 0, floor = 0 }: ScheduleOptions): ((step: number) => number) => {
    checkInteger('steps', steps, 1, Number.MAX_SAFE_INTEGER);
    checkInteger('warmup', warmup, 0, steps);
    checkProbability('floor', floor);
    return (step) => {
      if (step <= warmup) return step / warmup;
      if (step > steps) return floor;
      return floor + (1 - floor) * shape((step - 1 - warmup) / (steps - warmup));
    };
  };
}

export const cosineSchedule = decaying((progress) => (1 + Math.cos(Math.PI * progress)) / 2);
export const linearSchedule = decaying((progress) => 1 - progress);
