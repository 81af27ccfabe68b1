// Refuses sizes that cannot fit, before any input is made, and keeps rows that run together in memory.
import { LowbitError } from '@lowbit/core';
import { memoryLimitBytes } from '@lowbit/core/machine-limits';
import { freemem } from 'node:os';
import { type Case, caseLabel, findWorkload } from '../plan.ts';
import { sum } from '../tensors.ts';
import { WorkloadFault } from '../user/guarded-workload.ts';
import type { Workload } from '../workload.ts';
import { hostBytesOf, type Needs, survey } from './survey.ts';

/** WebAssembly has 4 GiB at most, and kernels need scratch space too. */
const maxBytesInProcess = 2 ** 31;

const gibibytes = (bytes: number) =>
  `${(bytes / 2 ** 30).toLocaleString('en', { maximumFractionDigits: 1 })} GiB`;

/** macOS keeps its memory full of caches that it gives up on demand, and calls none of that free. */
export function availableBytes(platform = process.platform, freeBytes = freemem()): number {
  const limit = memoryLimitBytes();
  return Math.min(platform === 'darwin' ? Math.max(freeBytes, limit / 2) : freeBytes, limit);
}

/** What a case needs. Throws, naming the case, if this machine or any backend must refuse it. */
export async function needsOf(item: Case, workloads: readonly Workload[]): Promise<Needs> {
  const workload = findWorkload(workloads, item.workload);
  const checkFits = (bytes: number) => {
    if (bytes <= memoryLimitBytes()) return;
    throw new LowbitError(
      'out-of-memory',
      `it needs at least ${gibibytes(bytes)} of memory, but this machine has ${gibibytes(memoryLimitBytes())}`,
    );
  };
  try {
    checkFits(hostBytesOf(workload, item.params));
    const needs = await survey(workload, item.params);
    checkFits(needs.hostBytes + sum(needs.bufferBytes));
    return needs;
  } catch (error) {
    // The fault shows again when the case is run, where it costs only its own rows.
    if (error instanceof WorkloadFault)
      return { kernels: [], bufferBytes: [], hostBytes: hostBytesOf(workload, item.params) };
    if (!(error instanceof LowbitError)) throw error;
    throw new LowbitError(error.code, `${caseLabel(item, workloads)}: ${error.message}`);
  }
}

/** Cuts a group into the fewest runs of cases that `processes` can each hold at once. */
export function splitToFit(
  group: readonly Case[],
  needs: ReadonlyMap<Case, Needs>,
  processes: number,
): Case[][] {
  const freeBytes = availableBytes();
  const parts: Case[][] = [];
  let room = 0;
  for (const item of group) {
    const { bufferBytes, hostBytes } = needs.get(item) as Needs;
    if (sum(bufferBytes) > room || parts.length === 0) {
      parts.push([]);
      room = Math.min(maxBytesInProcess, (0.8 * freeBytes) / processes - hostBytes);
    }
    parts[parts.length - 1].push(item);
    room -= sum(bufferBytes);
  }
  return parts;
}
