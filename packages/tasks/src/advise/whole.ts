// Tries a combination on the whole model, prepared as `lowbit finetune` prepares it.
import type { Device } from '@lowbit/core';
import type { Sequence } from '../data/sequences.ts';
import { longestOf } from '../finetune/batches.ts';
import { gradientError, type Probe, probe } from '../finetune/check.ts';
import { trainerOf, useMethod } from '../finetune/plan.ts';
import { releaseMemory } from '../finetune/release.ts';
import { prepare } from '../finetune/run.ts';
import { asFinetune, dataOf, openSubject, type TrialRequest } from './subject.ts';
import type { Batches } from './survey.ts';
import { timeSteps, trialSteps } from './time-steps.ts';

export interface Trial {
  stepSeconds: number;
  peakRssBytes: number;
  /** The relative L1 error of the gradient, if it was compared with f32's. */
  error?: number;
  /** The loss less f32's, in nats. */
  lossChange?: number;
}

/** Batches of changing length take more steps to settle, in time and in memory. */
export const timedSecondsOf = ({ longest, spread }: Batches) =>
  spread.every((batch) => longestOf(batch) === longestOf(longest)) ? 3 : 6;

export const peakRssBytes = () => 1024 * process.resourceUsage().maxRSS;

export const errorsOf = (exact: Probe, own: Probe) => ({
  error: gradientError(exact, own).relativeL1,
  lossChange: own.loss - exact.loss,
});

/** A request for the exact pass, which needs no more memory than this step. */
export const referenceOf = (request: TrialRequest): TrialRequest => ({
  ...request,
  ...{ method: 'f32', optimizer: 'flash-adamw', weights: 'f32' },
  ...{ recompute: true, batch: 1, set: {} },
});

async function load(device: Device, request: TrialRequest) {
  const { files } = await openSubject(request.model);
  return prepare(device, asFinetune(request), (outline, plan) =>
    dataOf(request, files, outline, plan),
  );
}

/** The loss and gradient in f32, on f32 weights, of whatever learns under `request`. */
export async function probeWhole(device: Device, request: TrialRequest, probed: Sequence[]) {
  return probe((await load(device, referenceOf(request))).model, probed);
}

/** The peak memory is the process's, so it needs one of its own. */
export async function tryWhole(
  device: Device,
  request: TrialRequest,
  batches: Batches,
  check?: { probed: Sequence[]; reference: Probe },
): Promise<Trial> {
  const { model, plan } = await load(device, request);
  const trainer = trainerOf(model, plan, trialSteps);
  device.trim();
  useMethod(model, plan, trialSteps);
  const errors = check && errorsOf(check.reference, await probe(model, check.probed));
  releaseMemory(device);
  const steps = [batches.longest, ...batches.spread];
  const times = await timeSteps(trainer, plan, steps, timedSecondsOf(batches));
  // The median, and of two the shorter: a disturbance only adds time.
  const stepSeconds = times[(times.length - 1) >> 1];
  return { stepSeconds, peakRssBytes: peakRssBytes(), ...errors };
}
