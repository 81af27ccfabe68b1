// The workloads graph/train-f32 and graph/tango, timed in turns. It needs an idle machine.
import type { Device } from '@lowbit/core';
import { openDevice } from '@lowbit/select';
import { max, median, min } from 'simple-statistics';
import type { PreparedCase } from '../../../src/workload.ts';
import { networkWorkloads } from '../../../src/workloads/graph/networks.ts';
import { defineExperiment } from '../experiment.ts';

type Settings = { model: string; rounds: number } & Record<'nodes' | 'edges' | 'classes', number>;

const workloads = ['graph/train-f32', 'graph/tango'].flatMap((wanted) =>
  networkWorkloads.filter(({ name }) => name === wanted),
);

async function epochMs(device: Device, prepared: PreparedCase): Promise<number> {
  const started = performance.now();
  device.scope(() => void prepared.run());
  await device.finish();
  return performance.now() - started;
}

export const epochTimes = defineExperiment<Settings>({
  name: 'graph-epochs',
  columns: {
    threads: { title: 'Threads', digits: 0 },
    f32Ms: { title: 'f32, ms', digits: 0 },
    tangoMs: { title: 'TANGO, ms', digits: 0 },
    speedup: { title: 'Median speedup', digits: 2 },
    least: { title: 'Worst round', digits: 2 },
    most: { title: 'Best round', digits: 2 },
  },
  async run({ rounds, ...sizes }, { device, seed }) {
    const params = { ...sizes, features: 128, hidden: 128, heads: 4 };
    const problem = {
      params,
      seed,
      generated: true,
      inputs: workloads[0].generate?.(params) ?? {},
    };
    const { backend, threads } = device.info;
    // A device for each, so that neither evicts the other's buffers.
    const devices = [device, await openDevice(backend, { threads })];
    const times: number[][] = [[], []];
    try {
      const cases = await Promise.all(
        workloads.map(async (workload, side) => workload.prepare(devices[side], problem)),
      );
      for (let round = 0; round <= rounds; round++) {
        for (const side of [0, 1]) times[side].push(await epochMs(devices[side], cases[side]));
      }
    } finally {
      await devices[1].close();
    }
    // The first round allocates.
    const [f32, tango] = times.map((all) => all.slice(1));
    const ratios = f32.map((ms, round) => ms / tango[round]);
    return {
      threads,
      f32Ms: median(f32),
      tangoMs: median(tango),
      speedup: median(ratios),
      least: min(ratios),
      most: max(ratios),
    };
  },
});
