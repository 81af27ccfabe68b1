// Refuses sizes that cannot fit, before any input is made. It also runs in a browser.
import { LowbitError } from '@lowbit/core';
import { memoryLimitBytes } from '@lowbit/core/machine-limits';
import { type Case, caseLabel, findWorkload } from '../plan.ts';
import { sum } from '../tensors.ts';
import { WorkloadFault } from '../user/guarded-workload.ts';
import type { Workload } from '../workload.ts';
import { hostBytesOf, type Needs, survey } from './survey.ts';

const gibibytes = (bytes: number) =>
  `${(bytes / 2 ** 30).toLocaleString('en', { maximumFractionDigits: 1 })} GiB`;

/** What a case needs. Throws, naming the case, if this machine or any backend must refuse it. */
export async function needsOf(
  item: Case,
  workloads: readonly Workload[],
  room = { owner: 'this machine', bytes: memoryLimitBytes() },
): Promise<Needs> {
  const workload = findWorkload(workloads, item.workload);
  const checkFits = (bytes: number) => {
    if (bytes <= room.bytes) return;
    throw new LowbitError(
      'out-of-memory',
      `it needs at least ${gibibytes(bytes)} of memory, but ${room.owner} has ${gibibytes(room.bytes)}`,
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
