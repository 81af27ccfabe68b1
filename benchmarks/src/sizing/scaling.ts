// Scales cases down until the devices can hold them.
import { LowbitError } from '@lowbit/core';
import { memoryLimitBytes } from '@lowbit/core/machine-limits';
import { axisKeys, type Case, distinctCases, findWorkload, groupCases } from '../plan.ts';
import type { Target } from '../target.ts';
import { sum } from '../tensors.ts';
import type { ProcessWorker } from '../workers/process.ts';
import type { Workload } from '../workload.ts';
import { needsOf } from './needs.ts';
import type { Needs } from './survey.ts';

/** A software or emulated GPU is a thousand times slower, and serves only for a dry run. */
const softwareGpuBytes = 2 ** 21;

/** The rest is for the system, and for what a check needs beyond its tensors. */
const hostShare = 0.7;

export interface Room {
  backends: readonly Target<ProcessWorker>[];
  /** How many processes hold a case at once, those of peers included. */
  processes: number;
  /** The most that a case may hold on a device. By default the devices are asked. */
  maxBytes?: number;
}

async function holds({ backends, processes, maxBytes }: Room, needs: Needs): Promise<boolean> {
  const { hostBytes, bufferBytes } = needs;
  const hasSoftwareGpu = backends.some(({ device }) => device.kind !== 'hardware');
  if (sum(bufferBytes) > (maxBytes ?? (hasSoftwareGpu ? softwareGpuBytes : Infinity))) return false;
  // A device's buffers count against the host too, as on a CPU or a Jetson they are the host's.
  if (processes * hostBytes + sum(bufferBytes) > hostShare * memoryLimitBytes()) return false;
  // Twice over, since a peer or another backend holds the same case on the same device.
  const answers = await Promise.all(
    backends.map(({ worker }) => worker.hold([...bufferBytes, ...bufferBytes])),
  );
  return answers.every((answer) => answer.status === 'ok' || answer.code !== 'out-of-memory');
}

/** Halves the longest axes, all of them, so that a cube stays one. Undefined if none can be. */
function halved(group: readonly Case[], workloads: readonly Workload[], fixed: readonly string[]) {
  const sizesOf = ({ workload, params }: Case) =>
    axisKeys(findWorkload(workloads, workload))
      .filter((key) => !fixed.includes(key))
      .map((key) => [key, Number(params[key])] as const);
  const longest = Math.max(...group.flatMap(sizesOf).map(([, size]) => size));
  if (!(longest > 2)) return undefined;
  try {
    return group.map((item): Case => {
      const workload = findWorkload(workloads, item.workload);
      const params = { ...item.params };
      for (const [key, size] of sizesOf(item))
        if (size === longest) params[key] = workload.params[key].parse(key, Math.ceil(size / 2));
      workload.validate?.(params);
      return { ...item, params };
    });
  } catch (error) {
    if (error instanceof LowbitError) return undefined;
    throw error;
  }
}

/** Takes each workload's own smaller case, where it has one. Undefined if none has. */
function stepped(group: readonly Case[], workloads: readonly Workload[], fixed: readonly string[]) {
  const smaller = group.map((item) => {
    const changes = findWorkload(workloads, item.workload).smaller?.(item.params);
    const isFree = changes && !Object.keys(changes).some((key) => fixed.includes(key));
    return isFree ? { ...item, params: { ...item.params, ...changes } } : item;
  });
  return smaller.some((item, index) => item !== group[index]) ? smaller : undefined;
}

async function allFit(group: readonly Case[], workloads: readonly Workload[], room: Room) {
  for (const item of group) {
    const needs = await needsOf(item, workloads).catch((error: unknown) => {
      if (!(error instanceof LowbitError && error.code === 'out-of-memory')) throw error;
    });
    if (!needs || !(await holds(room, needs))) return false;
  }
  return true;
}

/** A group shrinks as one, so that its rows stay comparable. The `fixed` keys keep their values. */
export async function scaleToFit(
  groups: readonly (readonly Case[])[],
  workloads: readonly Workload[],
  fixed: readonly string[],
  room: Room,
): Promise<{ groups: Case[][]; scaledCount: number }> {
  const cases: Case[] = [];
  let scaledCount = 0;
  for (const original of groups) {
    let group = original;
    while (!(await allFit(group, workloads, room))) {
      const smaller = stepped(group, workloads, fixed) ?? halved(group, workloads, fixed);
      if (!smaller) break;
      group = smaller;
    }
    if (group !== original) scaledCount++;
    cases.push(...group);
  }
  return { groups: groupCases(workloads, distinctCases(cases)), scaledCount };
}
