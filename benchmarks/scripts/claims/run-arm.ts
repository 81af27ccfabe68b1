// Runs an arm for one seed, and records it.
import { badInput } from '@lowbit/core';
import { openDevice } from '@lowbit/select';
import { existsSync, mkdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { describeBuild, describeMachine } from '../../src/machine.ts';
import { digestOf } from '../../src/digest.ts';
import { type Arm, idOf } from './experiment.ts';
import type { Records } from './records.ts';

export interface RunOptions {
  /** The folders in which data sets are looked for. */
  readonly data: readonly string[];
  /** For checkpoints, and for what runs share. */
  readonly work: string;
  readonly backend: string;
  readonly threads?: number;
  log(message: string): void;
}

function dataFolder(name: string, parents: readonly string[]): string {
  const found = parents.map((parent) => join(parent, name)).find(existsSync);
  if (found) return found;
  throw badInput(
    `there is no folder ${name} in ${parents.join(' or ')}: give --data, as docs/claims.md says`,
  );
}

export async function runArm(
  arm: Arm,
  seed: number,
  records: Records,
  options: RunOptions,
): Promise<void> {
  const { experiment, name, settings } = arm;
  const log = (message: string) => options.log(`${idOf(arm)}, seed ${seed}: ${message}`);
  const scratch = join(options.work, experiment.name, digestOf([name, settings, seed]));
  const cache = join(options.work, experiment.name, 'cache');
  for (const folder of [scratch, cache]) mkdirSync(folder, { recursive: true });
  const { commit } = describeBuild();
  const start = process.cpuUsage();
  const device = await openDevice(options.backend, { threads: options.threads });
  const data = (set: string) => dataFolder(set, options.data);
  const metrics = await experiment
    .run(settings, { device, seed, data, scratch, cache, log })
    .finally(() => device.close());
  const { user, system } = process.cpuUsage(start);
  const cpuSeconds = Math.round((user + system) / 1e6);
  const { cpu } = describeMachine();
  const { backend } = device.info;
  records.add(arm, { arm: name, seed, metrics, settings, commit, cpu, backend, cpuSeconds });
  rmSync(scratch, { recursive: true });
  log(`${JSON.stringify(metrics)} in ${cpuSeconds} CPU seconds`);
}
