// Measures a device's roofline peaks: its arithmetic rates and its memory bandwidth.
import { peakDepthMultiple, roundUp } from '@lowbit/core';
import type { DeviceRecord } from '@lowbit/reports';
import { type Params, resolveParams } from '../params.ts';
import type { Worker } from '../workers/client.ts';
import type { Workload } from '../workload.ts';
import { peakWorkloads } from '../workloads/peaks.ts';

/** Long enough that starting the threads, or the launch, does not count. */
const peakRunNs = 15e6;
const maxPeakDepth = 2 ** 20;
const leastTurns = 5;
const turnMs = 10;

/** A peak is the minimum time, which is the one that other tenants have disturbed least. */
async function quickest(
  worker: Worker,
  workload: Workload,
  given: Params,
  turnCount: number,
  signal?: AbortSignal,
) {
  const params = resolveParams(workload.params, given);
  let ns = Infinity;
  for (let turn = 0; turn < turnCount; turn++) {
    signal?.throwIfAborted();
    const outcome = await worker.sample({ workload: workload.name, params }, turnMs);
    if (outcome.status !== 'ok') return undefined;
    ns = Math.min(ns, ...outcome.samplesNs);
  }
  return { ns, ...workload.cost(params) };
}

/** A peak that cannot be measured is left out. Each gets twice the turns of a row, and at least 5. */
export async function measurePeaks(
  worker: Worker,
  rowTurns = 0,
  signal?: AbortSignal,
): Promise<Pick<DeviceRecord, 'peakOpsPerSecond' | 'peakBytesPerSecond'>> {
  const turns = Math.max(leastTurns, 2 * rowTurns);
  const peakOpsPerSecond: Record<string, number> = {};
  const opened = await worker.open();
  for (const arithmetic of ['f32', 'i8'] as const) {
    // An underestimated peak would inflate every utilization that is computed from it.
    if (opened.status !== 'ok' || opened.info.details.unreachedRoof === arithmetic) continue;
    const workload = peakWorkloads[arithmetic];
    const pilot = await quickest(worker, workload, { depth: peakDepthMultiple }, 1, signal);
    if (!pilot) continue;
    const depth = roundUp(
      Math.min((peakDepthMultiple * peakRunNs) / pilot.ns, maxPeakDepth),
      peakDepthMultiple,
    );
    const peak = await quickest(worker, workload, { depth }, turns, signal);
    if (peak) peakOpsPerSecond[arithmetic] = (1e9 * peak.ops) / peak.ns;
  }
  const stream = await quickest(worker, peakWorkloads.bandwidth, {}, turns, signal);
  await worker.stop();
  return { peakOpsPerSecond, peakBytesPerSecond: stream && (1e9 * stream.bytesMoved) / stream.ns };
}
