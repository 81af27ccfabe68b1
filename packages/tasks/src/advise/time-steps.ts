// Times a few steps of the loop that `lowbit finetune` runs.
import type { Model } from '@lowbit/models';
import type { Trainer } from '@lowbit/nn';
import type { Sequence } from '../data/sequences.ts';
import { lossOf, validate } from '../finetune/batches.ts';
import type { FinetunePlan } from '../finetune/plan.ts';
import { runSteps } from '../train/loop.ts';

/** The most steps of a trial. The loop waits for the device after each step of so short a run. */
export const trialSteps = 32;

/**
 * The times of the steps that fill `seconds`, the shortest first. The first is not timed: it compiles
 * kernels and allocates. Each step takes the next of `batches`.
 */
export async function timeSteps(
  trainer: Trainer,
  plan: FinetunePlan,
  batches: readonly (readonly Sequence[])[],
  seconds: number,
): Promise<number[]> {
  const model = trainer.model as Model;
  const stopper = new AbortController();
  const ends: number[] = [];
  await runSteps(
    {
      loss: () => lossOf(model, batches[ends.length % batches.length]),
      validate: () => validate(model, batches[0], batches[0].length),
    },
    trainer,
    { plan, steps: trialSteps, dataHash: '', history: [] },
    {
      data: '',
      validatesEnd: false,
      signal: stopper.signal,
      onStep() {
        ends.push(performance.now() / 1e3);
        if (ends[ends.length - 1] - ends[0] >= seconds) stopper.abort();
      },
    },
  );
  const times = ends.slice(1).map((end, step) => end - ends[step]);
  return times.sort((a, b) => a - b);
}
