// Refuses sizes that cannot fit, before any input is made, and keeps rows that run together in memory.
import { LowbitError } from '@lowbit/core';
import { freemem, totalmem } from 'node:os';
import { type Case, caseLabel, findWorkload } from './plan.ts';
import { hostBytesOf, type Needs, survey } from './survey.ts';
import { sum } from './tensors.ts';
import type { Workload } from './workload.ts';

/** WebAssembly has 4 GiB at most, and kernels need scratch space too. */
const maxBytesInProcess = 2 ** 31;

const gibibytes = (bytes: number) =>
  `${(bytes / 2 ** 30).toLocaleString('en', { maximumFractionDigits: 1 })} GiB`;

export function machineMemoryBytes(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Infinity);
}

/** What a case needs. Throws, naming the case, if this machine or any backend must refuse it. */
export async function needsOf(item: Case, workloads: readonly Workload[]): Promise<Needs> {
  const workload = findWorkload(workloads, item.workload);
  const checkFits = (bytes: number) => {
    if (bytes <= machineMemoryBytes()) return;
    throw new LowbitError(
      'out-of-memory',
      `it needs at least ${gibibytes(bytes)} of memory, but this machine has ${gibibytes(machineMemoryBytes())}`,
    );
  };
  try {
    checkFits(hostBytesOf(workload, item.params));
    const needs = await survey(workload, item.params);
    checkFits(needs.hostBytes + sum(needs.bufferBytes));
    return needs;
  } catch (error) {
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
  const freeBytes = Math.min(freemem(), machineMemoryBytes());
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
