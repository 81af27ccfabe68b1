// What `lowbit train` keeps in a checkpoint besides the trainer, and when it may go on from one.
import { badInput, bytesOf, isRecord } from '@lowbit/core';
import type { Params } from '@lowbit/core/params';
import { prepareToWrite } from '@lowbit/io/files';
import { notesOf } from '@lowbit/nn/checkpoint-file';
import { sha256 } from '@lowbit/nn/checkpoint-format';
import { existsSync } from 'node:fs';
import type { Experiment, Validation } from '../task.ts';
import type { Plan } from './plan.ts';

export interface Point extends Partial<Validation> {
  step: number;
  /** The mean since the point before. */
  loss: number;
}

export interface RunNotes {
  plan: Plan;
  steps: number;
  dataHash: string;
  history: Point[];
  /** What a command found before the first step. */
  start?: unknown;
  /** Of the weights that the checkpoint leaves out. */
  frozenHash?: string;
}

export async function hashOfData({ data }: Pick<Experiment, 'data'>): Promise<string> {
  return sha256((await Promise.all(data.map((part) => sha256(bytesOf(part))))).join());
}

/** The notes of the checkpoint to go on from, if there is one. Without `resume`, a file at `path` is refused. */
export async function earlierRun(
  path: string | undefined,
  resume: boolean,
  plan: Plan,
  defaults?: Params,
): Promise<RunNotes | undefined> {
  if (path === undefined) return undefined;
  await prepareToWrite(path);
  if (!existsSync(path)) return undefined;
  if (!resume)
    throw badInput(`${path} exists: add --resume to go on from it, or remove it to start again`);
  return fittingNotes(await notesOf(path), plan, path, defaults);
}

const isStep = (value: unknown) => Number.isSafeInteger(value) && Number(value) > 0;

/** JSON holds a loss that was not finite as null. */
const isPoint = (point: unknown) =>
  isRecord(point) &&
  isStep(point.step) &&
  'loss' in point &&
  Object.values(point).every((value) => value === null || typeof value === 'number');

function isRunNotes(notes: unknown): notes is RunNotes {
  if (!isRecord(notes)) return false;
  const { plan, steps, dataHash, history } = notes;
  const hasHistory = Array.isArray(history) && history.every(isPoint);
  return isRecord(plan) && isStep(steps) && typeof dataHash === 'string' && hasHistory;
}

/**
 * Refuses notes that another program, or a run with another plan, left in the file at `path`. A setting
 * that is newer than the file was at its value in `defaults`.
 */
export function fittingNotes(
  notes: unknown,
  plan: Plan,
  path: string,
  defaults?: Params,
): RunNotes {
  if (!isRunNotes(notes)) throw badInput(`${path} was not written by lowbit train`);
  const [theirs, ours] = [notes.plan, plan].map(
    ({ settings, ...rest }): Record<string, unknown> => ({ ...rest, ...defaults, ...settings }),
  );
  for (const key of Object.keys({ ...ours, ...theirs })) {
    // Skipping changes no step that was sound, and the first release had no such setting.
    if (theirs[key] === ours[key] || key === 'skipNonFinite') continue;
    const [was, is] = [theirs[key], ours[key]].map(
      (value) => JSON.stringify(value) ?? 'the default',
    );
    throw badInput(
      `${path} does not fit: its ${JSON.stringify(key).slice(1, -1)} is ${was}, not ${is}`,
    );
  }
  return notes;
}
