// Everything that `bench` decides, and every refusal, before it times or writes anything.
import { badInput, LowbitError } from '@lowbit/core';
import type { Row } from '@lowbit/reports';
import { backendTargets, functionTarget, type TargetOptions } from './backend-targets.ts';
import type { Catalog } from './config.ts';
import { checkBackendName } from './devices.ts';
import { type Budget, withTimeLimit } from './measure/budget.ts';
import { digestOf } from './digest.ts';
import { findPeers } from './peers/index.ts';
import { peerTargets } from './peers/targets.ts';
import {
  type Case,
  caseLabel,
  findWorkload,
  groupCases,
  planCases,
  type PlanOptions,
} from './plan.ts';
import { needsOf } from './sizing/needs.ts';
import { scaleToFit } from './sizing/scaling.ts';
import type { Needs } from './sizing/survey.ts';
import type { Target } from './target.ts';
import { identifyFile, type InputFile, planForFile, readInputFile } from './user/input-file.ts';
import { checkTakesTensors, functionBackend, isFunction } from './user/plain-functions.ts';
import type { ProcessWorker } from './workers/process.ts';

export interface BenchRequest extends Omit<PlanOptions, 'paramsOf'>, TargetOptions {
  /** A safetensors file that takes the place of generated inputs. */
  input?: string;
  /** The files of a model's layers and their cases, in place of what patterns and keys would plan. */
  layers?: { files: readonly InputFile[]; cases: readonly Case[] };
  /** All of them, or those that are named. */
  peers?: boolean | readonly string[];
  /** Scales each shape down until its rows hold no more than this on a device. */
  memoryBytes?: number;
  /** `index` counts from 1. */
  shard?: { index: number; count: number };
  /** What runs the cases, in place of this machine's backends in Node. */
  targets?: readonly Target[];
}

export interface BenchPlan {
  /** The same for every shard of a run, on any machine. */
  digest: string;
  /** This shard's groups. */
  groups: Case[][];
  needs: Map<Case, Needs>;
  targets: Target[];
  /** By the path that a case has as its `input`. */
  inputs: Map<string | undefined, Row['input']>;
}

/** Few workloads have more peers than this on one device. */
const peersBesideCase = 2;

/** A size that the user chose must fit every backend that they named, or else at least one. */
async function checkRoom(
  needs: ReadonlyMap<Case, Needs>,
  targets: readonly Target<ProcessWorker>[],
  named: boolean,
  catalog: Catalog,
): Promise<void> {
  for (const [item, { bufferBytes }] of needs) {
    const answers = await Promise.all(targets.map(({ worker }) => worker.hold(bufferBytes)));
    const refusals = answers.flatMap((answer) =>
      answer.status !== 'ok' && answer.code === 'out-of-memory' ? [answer.reason] : [],
    );
    if (refusals.length >= (named ? 1 : targets.length)) {
      throw new LowbitError(
        'out-of-memory',
        `${caseLabel(item, catalog.workloads)} does not fit in memory: ${refusals[0]}`,
      );
    }
  }
}

/** Reads each set of tensors once, so that one that is not finite stops the run before it starts. */
async function checkInputFile(
  cases: readonly Case[],
  { workloads }: Catalog,
  path: string,
): Promise<void> {
  const used = cases.map((item) => findWorkload(workloads, item.workload));
  const distinct = new Map(used.map((workload) => [Object.keys(workload.inputs).join(), workload]));
  for (const workload of distinct.values()) await readInputFile(workload, path);
}

export async function planBench(
  catalog: Catalog,
  request: BenchRequest,
  budget: Budget,
): Promise<BenchPlan> {
  const { input: path, shard = { index: 1, count: 1 }, backends, threads, peers = false } = request;
  const { set = {}, suite, memoryBytes, layers } = request;
  const { workloads } = catalog;
  if (path !== undefined && memoryBytes !== undefined)
    throw badInput('--memory scales generated tensors, and cannot scale those of --input');
  for (const pattern of path === undefined ? [] : (request.patterns ?? []))
    checkTakesTensors(catalog, pattern);
  // Held back until the end, so that a refusal is the only line that is printed.
  const notes: string[] = [];
  const onNote = (note: string) => void notes.push(note);
  const chosenPeers = findPeers(peers);
  const all =
    path === undefined
      ? (layers?.cases ?? planCases(workloads, { ...request, onNote }))
      : await planForFile(
          workloads.filter(({ name }) => !isFunction(catalog, name)),
          request,
          path,
        );
  let groups = groupCases(workloads, all).filter(
    (_, index) => index % shard.count === shard.index - 1,
  );
  const scales = path === undefined && (suite === 'gpu' || memoryBytes !== undefined);
  const surveyAll = async () => {
    const needs = new Map<Case, Needs>();
    for (const item of groups.flat()) needs.set(item, await needsOf(item, workloads));
    return needs;
  };
  // Sizes that are final are refused before any backend is started.
  let needs = scales ? undefined : await surveyAll();

  const functions = groups.flat().filter(({ workload }) => isFunction(catalog, workload));
  const onlyFunctions = functions.length > 0 && functions.length === groups.flat().length;
  if (onlyFunctions)
    for (const name of backends ?? [])
      if (name !== functionBackend) checkBackendName(catalog, name);
  const own =
    request.targets || onlyFunctions
      ? []
      : await backendTargets(catalog, { backends, threads, prefersGpu: suite === 'gpu', onNote });
  const targets = [...(request.targets ?? own)];
  try {
    if (!needs) {
      const processes = targets.length + (peers ? peersBesideCase : 0);
      const room = { backends: own, processes, maxBytes: memoryBytes };
      const scaled = await scaleToFit(groups, workloads, Object.keys(set), room);
      if (scaled.scaledCount > 0)
        onNote(`Scaled down ${scaled.scaledCount} of ${groups.length} shapes, to fit the devices.`);
      groups = scaled.groups;
      needs = await surveyAll();
    }
    const sizedByUser = path !== undefined || layers !== undefined || Object.keys(set).length > 0;
    if (sizedByUser && own.length > 0) await checkRoom(needs, own, backends !== undefined, catalog);
  } finally {
    await Promise.all(own.map(({ worker }) => worker.stop()));
  }
  if (path !== undefined) await checkInputFile(groups.flat(), catalog, path);
  const files = path === undefined ? (layers?.files ?? []) : [await identifyFile(path)];
  for (const note of notes) request.onNote?.(note);

  if (peers) {
    const started = await withTimeLimit(budget.shareMs, request.signal, (signal) =>
      peerTargets(catalog, chosenPeers, groups.flat(), targets, { ...request, signal }),
    );
    targets.push(...started);
  }
  if (functions.length > 0) targets.push(functionTarget(catalog));
  const work = all.map(({ workload, params }) => [workload, params]);
  const hashes = files.length > 0 ? files.map(({ identity }) => identity.sha256).join() : undefined;
  return {
    digest: digestOf([work, backends, threads, peers, hashes]),
    groups,
    needs,
    targets,
    inputs: new Map(files.map(({ path, identity }) => [path, identity])),
  };
}
