// What `lowbit train` keeps in a checkpoint besides the trainer, and when it may go on from one.
import { badInput, bytesOf } from '@lowbit/core';
import { prepareToWrite } from '@lowbit/io/files';
import { existsSync } from 'node:fs';
import { readCheckpoint } from '../checkpoint-file.ts';
import { type Checkpoint, sha256 } from '../checkpoint-format.ts';
import type { Lesson, Validation } from '../tasks/task.ts';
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
}

export async function hashOfData({ data }: Lesson): Promise<string> {
  return sha256((await Promise.all(data.map((part) => sha256(bytesOf(part))))).join());
}

/** The checkpoint to go on from, if there is one. Without `resume`, a file at `path` is refused. */
export async function earlierRun(
  path: string,
  resume: boolean,
  plan: Plan,
): Promise<(Checkpoint & { notes: RunNotes }) | undefined> {
  await prepareToWrite(path);
  if (!existsSync(path)) return undefined;
  if (!resume)
    throw badInput(`${path} exists: add --resume to go on from it, or remove it to start again`);
  const checkpoint = await readCheckpoint(path);
  const notes = checkpoint.notes as RunNotes | undefined;
  if (!notes?.plan || !Array.isArray(notes.history))
    throw badInput(`${path} was not written by lowbit train`);
  const [theirs, ours] = [notes.plan, plan].map(
    ({ settings, ...rest }): Record<string, unknown> => ({ ...rest, ...settings }),
  );
  for (const key of Object.keys({ ...ours, ...theirs })) {
    if (theirs[key] === ours[key]) continue;
    const [was, is] = [theirs[key], ours[key]].map(
      (value) => JSON.stringify(value) ?? 'the default',
    );
    throw badInput(`${path} does not fit: its ${key} is ${was}, not ${is}`);
  }
  return { ...checkpoint, notes };
}
