import { peakDepthMultiple, roundUp } from '@lowbit/core';
import type { DeviceRecord } from '@lowbit/reports';
import type { Contestant } from './contestant.ts';
import { type Params, resolveParams } from './params.ts';
import type { Workload } from './workload.ts';
import { roofWorkloads } from './workloads/roofs.ts';

/** Long enough that starting the threads, or the launch, does not count. */
const peakRunNs = 15e6;
const maxPeakDepth = 2 ** 20;
const leastTurns = 5;
const turnMs = 10;

/** The quickest run: a roof is what the device can do, whatever its neighbours do. */
async function quickest(
  contestant: Contestant,
  workload: Workload,
  given: Params,
  turnCount: number,
  signal?: AbortSignal,
) {
  const params = resolveParams(workload.params, given);
  let ns = Infinity;
  for (let turn = 0; turn < turnCount; turn++) {
    signal?.throwIfAborted();
    const outcome = await contestant.sample({ workload: workload.name, params }, turnMs);
    if (outcome.status !== 'ok') return undefined;
    ns = Math.min(ns, ...outcome.samplesNs);
  }
  return { ns, ...workload.cost(params) };
}

/** A device's peak rates. One that cannot be measured is left out. Rows of many turns get roofs of more. */
export async function measureRoofs(
  contestant: Contestant,
  rowTurns = 0,
  signal?: AbortSignal,
): Promise<Pick<DeviceRecord, 'peakOpsPerSecond' | 'peakBytesPerSecond'>> {
  const turns = Math.max(leastTurns, 2 * rowTurns);
  const peakOpsPerSecond: Record<string, number> = {};
  const opened = await contestant.open();
  for (const arithmetic of ['f32', 'i8'] as const) {
    // A roof that is too low would make every share of it look too good.
    if (opened.status !== 'ok' || opened.info.details.unreachedRoof === arithmetic) continue;
    const workload = roofWorkloads[arithmetic];
    const trial = await quickest(contestant, workload, { depth: peakDepthMultiple }, 1, signal);
    if (!trial) continue;
    const depth = roundUp(
      Math.min((peakDepthMultiple * peakRunNs) / trial.ns, maxPeakDepth),
      peakDepthMultiple,
    );
    const peak = await quickest(contestant, workload, { depth }, turns, signal);
    if (peak) peakOpsPerSecond[arithmetic] = (1e9 * peak.ops) / peak.ns;
  }
  const stream = await quickest(contestant, roofWorkloads.bandwidth, {}, turns, signal);
  await contestant.stop();
  return { peakOpsPerSecond, peakBytesPerSecond: stream && (1e9 * stream.bytesMoved) / stream.ns };
}
