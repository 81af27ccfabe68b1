// The combinations that are worth trying, and what is known of each without computing anything.
import { emptyModel } from '@lowbit/models/build';
import type { Json } from '@lowbit/models/config';
import { existsSync } from 'node:fs';
import type { Sequence } from '../data/sequences.ts';
import { longestOf } from '../finetune/batches.ts';
import { probeBatch } from '../finetune/check.ts';
import type { FinetuneData } from '../finetune/data.ts';
import {
  type Change,
  jobOf,
  type Needs,
  needsOf,
  oneAtATime,
  openTracingDevice,
  usualRank,
} from '../finetune/fit.ts';
import { type FinetunePlan, planOf } from '../finetune/plan.ts';
import { scheduleOf } from '../finetune/schedule.ts';
import { asFinetune, dataOf, openSubject, type TrialRequest } from './subject.ts';
import { trialSteps } from './time-steps.ts';

export interface Combination extends Change {
  method: string;
  optimizer: string;
}

/** The batches of a run that decide its figures. */
export interface Batches {
  /** It sets the peak memory. */
  longest: Sequence[];
  /** The batch of median length, then a longer and a shorter one in turn: any first few have that median. */
  spread: Sequence[][];
  tokensPerStep: number;
}

export interface Surveyed {
  combination: Combination;
  needs: Needs;
  batches: Batches;
  /** A fallback is shown only where the entry before it does not fit. */
  isFallback: boolean;
}

export interface Survey {
  /** With a classifier's classes. */
  config: Json;
  parameters: number;
  blocks: number;
  batch: number;
  context: number;
  data: string;
  /** Whether looking for the weights downloads nothing. */
  isLocal: boolean;
  /** How long a new process takes to read the data. */
  startSeconds: number;
  /** All errors are those of this batch. */
  probed: Sequence[];
  entries: Surveyed[];
}

const usual = { method: 'int8', optimizer: 'flash-adamw' };
export const exact = { method: 'f32', optimizer: 'adamw-f32' };
const recompute = true;

/** The papers' other recipes break pretrained models. */
const wholeCombinations: Combination[] = [
  exact,
  { ...exact, recompute },
  { ...usual, method: 'bf16' },
  usual,
  { ...usual, recompute },
];

const loraCombinations = (lora: number): Combination[] => [
  { ...exact, lora },
  { ...usual, lora, weights: 'bf16' },
  { ...usual, lora, weights: 'int8', recompute },
  { ...usual, lora, weights: 'int4', recompute },
];

function batchesOf(data: FinetuneData, plan: FinetunePlan): Batches {
  const { batchAt, defaultSteps, tokensPerStep } = scheduleOf(data, plan);
  const all = Array.from({ length: defaultSteps }, (_, step) => batchAt(step));
  all.sort((a, b) => longestOf(a) - longestOf(b));
  const quantiles = [1 / 2];
  for (let parts = 4; quantiles.length < trialSteps - 1; parts *= 2)
    for (let part = parts / 2 + 1; part < parts; part += 2)
      quantiles.push(part / parts, 1 - part / parts);
  const spread = quantiles.map((quantile) => all[Math.floor(quantile * all.length)]);
  return { longest: all[all.length - 1], spread, tokensPerStep };
}

/** With `lora` in the request, only adapters of that rank are tried. */
export async function survey({ lora, ...given }: TrialRequest): Promise<Survey> {
  const { config, files } = await openSubject(given.model);
  const request = asFinetune(given);
  const outline = emptyModel(await openTracingDevice(), config, {});
  const plan = planOf(request, outline, '');
  const data = await dataOf(given, files, outline, plan);
  const job = jobOf(request, config, data);
  const startSeconds = process.uptime();
  const entries: Surveyed[] = [];
  const add = async (combination: Combination, isFallback: boolean) => {
    const own = { ...request, ...combination };
    const needs = await needsOf({ ...job, request: own });
    const batches = batchesOf(data, planOf(own, outline, ''));
    entries.push({ combination, needs, batches, isFallback });
  };
  const inTurn = oneAtATime(plan);
  for (const combination of [
    ...(lora ? [] : wholeCombinations),
    ...loraCombinations(lora ?? usualRank),
  ]) {
    await add(combination, false);
    if (inTurn && combination.recompute && combination.method === usual.method)
      await add({ ...combination, ...inTurn }, true);
  }
  return {
    config: job.config.json,
    parameters: outline.parameterCount,
    blocks: outline.blocks.length,
    batch: plan.settings.batch,
    context: plan.settings.context,
    data: data.description,
    isLocal: existsSync(given.model),
    startSeconds,
    probed: probeBatch(scheduleOf(data, plan).sample),
    entries,
  };
}
