import { execFile } from 'node:child_process';
import { readFile } from 'node:fs/promises';
import { promisify } from 'node:util';

/** The place of `processor` among the fields that follow the command's name in /proc/PID/stat. */
const processorField = 36;

/**
 * Pins the workers' main threads to this process's core, as cores differ in speed and in load from
 * other tenants. It needs Linux's taskset; without it the gate only takes longer.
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
