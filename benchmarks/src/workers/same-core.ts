import { isPeer, processorOf } from '@lowbit/reports/identity';
import { execFile } from 'node:child_process';
import { readFile } from 'node:fs/promises';
import { promisify } from 'node:util';
import type { Target } from '../target.ts';
import { ProcessWorker } from './process.ts';

/** The place of `processor` among the fields that follow the command's name in /proc/PID/stat. */
const processorField = 36;

/**
 * Pins the workers' main threads to this process's core, as cores differ in speed and in load from
 * other tenants. It needs Linux's taskset; without it a comparison only takes longer.
 */
export async function moveToSameCore(pids: readonly (number | undefined)[]): Promise<void> {
  const stat = await readFile('/proc/self/stat', 'utf8').catch(() => undefined);
  const core = stat?.slice(stat.lastIndexOf(')') + 2).split(' ')[processorField];
  if (core === undefined) return;
  const running = pids.filter((pid) => pid !== undefined);
  await Promise.allSettled(
    running.map((pid) => promisify(execFile)('taskset', ['-pc', core, String(pid)])),
  );
}

/**
 * Puts the single-threaded CPU targets on one core. A peer may work in a thread or a process that
 * would stay free, so beside one nothing is pinned, and all are treated alike.
 */
export async function shareCore(targets: readonly Target[]): Promise<void> {
  const single = targets.filter(
    ({ device }) => device.threads === 1 && processorOf(device) === 'cpu',
  );
  if (single.length < 2 || single.some(({ device }) => isPeer(device))) return;
  await moveToSameCore(
    single.map(({ worker }) => (worker instanceof ProcessWorker ? worker.pid : undefined)),
  );
}
