// Checkpoints on disk, for Node.
import { readBytes, writeFileAtomic } from '@lowbit/io/files';
import { type Checkpoint, decodeCheckpoint, encodeCheckpoint } from './checkpoint-format.ts';
import { restoreCheckpoint, takeCheckpoint } from './checkpoint.ts';
import type { Trainer } from './trainer.ts';

/** Replaces `path` in one step. After any failure, or if the run has diverged, the old file stays. */
export async function saveCheckpoint(
  path: string,
  trainer: Trainer,
  notes?: unknown,
): Promise<void> {
  await trainer.check();
  await writeFileAtomic(path, await encodeCheckpoint(await takeCheckpoint(trainer, notes)));
}

export async function readCheckpoint(path: string): Promise<Checkpoint> {
  return decodeCheckpoint(await readBytes(path, { maxBytes: 2 ** 32 }), path);
}

/** Resumes a trainer, and gives the notes that were saved. */
export async function loadCheckpoint(path: string, trainer: Trainer): Promise<unknown> {
  const checkpoint = await readCheckpoint(path);
  restoreCheckpoint(trainer, checkpoint, path);
  return checkpoint.notes;
}
