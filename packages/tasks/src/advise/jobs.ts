// The work that advice hands to other processes. Arguments and results must survive a structured clone.
import type { Device } from '@lowbit/core';
import type { LoadProgress } from '@lowbit/models';
import { tryOneBlock } from './one-block.ts';
import { fetchWeights } from './subject.ts';
import { survey } from './survey.ts';
import { probeWhole, tryWhole } from './whole.ts';

export function jobsOf(open: () => Promise<Device>, onProgress: (step: LoadProgress) => void) {
  const onDevice =
    <Args extends unknown[], Result>(work: (device: Device, ...args: Args) => Promise<Result>) =>
    async (...args: Args) => {
      const device = await open();
      return work(device, ...args).finally(() => device.close());
    };
  return {
    survey,
    fetchWeights: (model: string) => fetchWeights(model, { onProgress }),
    limits: onDevice(async ({ maxBytes, info: { maxTensorBytes } }) => ({
      maxBytes,
      maxTensorBytes,
    })),
    tryOneBlock: onDevice(tryOneBlock),
    probeWhole: onDevice(probeWhole),
    tryWhole: onDevice(tryWhole),
  };
}

export type Jobs = ReturnType<typeof jobsOf>;

/** Runs a job in a new process, and rejects if that crashes. */
export type RunJob = <Name extends keyof Jobs>(
  backend: string,
  name: Name,
  ...args: Parameters<Jobs[Name]>
) => Promise<Awaited<ReturnType<Jobs[Name]>>>;
