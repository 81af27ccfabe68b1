// Checkpoints on disk, for Node. Large ones pass through memory one tensor at a time.
import { badInput, type HostTensor } from '@lowbit/core';
import { checkArity } from '@lowbit/fqt/options';
import { pathOf } from '@lowbit/io/arguments';
import { accessing } from '@lowbit/io/files';
import { openSafetensors, type TensorSource, writeSafetensors } from '@lowbit/io/tensor-file';
import { createHash } from 'node:crypto';
import { readSync, type Stats } from 'node:fs';
import { open, stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import {
  type Checkpoint,
  checkStored,
  type Manifest,
  manifestIn,
  metadataOf,
  storedLayout,
} from './checkpoint-format.ts';
import { checkTrainer, presentState, putBack } from './checkpoint.ts';
import { early, TensorSnapshot } from './tensor-snapshot.ts';
import type { Trainer } from './trainer.ts';

/** So much of a checkpoint is kept in memory. The rest is read again when it is needed. */
const defaultHeldBytes = 256 * 2 ** 20;
/** Node hashes and reads less than 2 GiB at a time. */
const chunkBytes = 2 ** 30;

function hashOf(bytes: Uint8Array): string {
  const hash = createHash('sha256');
  for (let at = 0; at < bytes.length; at += chunkBytes)
    hash.update(bytes.subarray(at, at + chunkBytes));
  return hash.digest('hex');
}

let lastTurn: Promise<unknown> = Promise.resolve();

/** Saves and loads end in the order of their calls. One queue serves all paths, as two may name one file. */
function inTurn<T>(work: () => Promise<T>): Promise<T> {
  const turn = lastTurn.then(work);
  lastTurn = turn.then(
    () => undefined,
    () => undefined,
  );
  return turn;
}

/** A relative path means the folder of the call. It stays as it was given if that has not changed. */
function pinned(path: string): () => string {
  const absolute = resolve(path);
  return () => (resolve(path) === absolute ? path : absolute);
}

/** `saveCheckpoint`, with a choice of how much it copies at the call. */
export async function writeCheckpoint(
  path: string,
  trainer: Trainer,
  notes: unknown,
  heldBytes = defaultHeldBytes,
): Promise<void> {
  const { tensors, counted } = presentState(trainer, notes);
  const [target, finite] = [pinned(path), early(trainer.check())];
  const snapshot = new TensorSnapshot(tensors, heldBytes);
  const copyRest = () => snapshot.copyRest();
  trainer.saves.add(copyRest);
  await inTurn(async () => {
    await finite;
    // The hashes come first in the file, so each tensor is read twice.
    const manifest: Manifest = { ...counted, tensors: {} };
    const sources: Record<string, TensorSource> = {};
    for (const [name, { dtype, shape }] of tensors) {
      manifest.tensors[name] = { dtype, shape, sha256: hashOf(await snapshot.read(name)) };
      const bytes = () => snapshot.read(name).finally(() => snapshot.forget(name));
      sources[name] = { ...storedLayout({ dtype, shape }), bytes };
    }
    await writeSafetensors(target(), sources, await metadataOf(manifest));
  }).finally(() => trainer.saves.delete(copyRest));
}

/**
 * Saves the run as it is at the call, and replaces `path` in one step. After any failure, or if the
 * run has diverged, the old file stays.
 */
export async function saveCheckpoint(
  path: string | URL,
  trainer: Trainer,
  notes?: unknown,
): Promise<void> {
  checkArity('saveCheckpoint', arguments.length, 3);
  await writeCheckpoint(pathOf('saveCheckpoint', path), trainer, notes);
}

/** A reader of byte ranges. It keeps the last one, which a check asks for several times. */
function rangeReader(descriptor: number, path: string) {
  let last = { start: -1, bytes: new Uint8Array() };
  return (start: number, end: number): Uint8Array => {
    if (last.start === start) return last.bytes;
    const bytes = new Uint8Array(end - start);
    for (let done = 0; done < bytes.length;) {
      const count = readSync(descriptor, bytes.subarray(done, done + chunkBytes), {
        position: start + done,
      });
      if (count === 0) throw badInput(`${path}: it has changed since it was opened`);
      done += count;
    }
    last = { start, bytes };
    return bytes;
  };
}

const versionOf = ({ ino, size, mtimeMs }: Stats) => `${ino} ${size} ${mtimeMs}`;

async function openCheckpoint(path: string) {
  const stats = await accessing('read', path, () => stat(path));
  if (stats.isDirectory()) throw badInput(`cannot read ${path}: it is a folder`);
  const file = await openSafetensors(path);
  return { file, version: versionOf(stats), manifest: await manifestIn(file.metadata, path) };
}

/** The caller's notes, without reading any tensor. */
export async function notesOf(path: string): Promise<unknown> {
  return (await openCheckpoint(path)).manifest.notes;
}

/**
 * Checks every tensor, and then calls `use`. Tensors past `heldBytes` are read again when `use` asks
 * for their bytes. That waits for the disk, so that nothing else can see a run half loaded.
 */
async function withCheckpoint(path: string, heldBytes: number, use: (saved: Checkpoint) => void) {
  const { file, version, manifest } = await openCheckpoint(path);
  const handle = await accessing('read', path, () => open(path));
  try {
    const readRange = rangeReader(handle.fd, path);
    const tensors: Record<string, HostTensor> = {};
    let held = 0;
    for (const [name, { dtype, shape }] of Object.entries(manifest.tensors)) {
      const bytes = await file.readStored(name);
      checkStored(manifest, name, { length: bytes.length, sha256: hashOf(bytes) }, path);
      const { start, end } = file.entries.get(name) as { start: number; end: number };
      tensors[name] =
        (held += bytes.length) <= heldBytes
          ? { dtype, shape, bytes }
          : {
              dtype,
              shape,
              get bytes() {
                return readRange(start, end);
              },
            };
    }
    if (versionOf(await handle.stat()) !== version)
      throw badInput(`${path}: it has changed since it was opened`);
    use({ ...manifest, tensors });
    return manifest.notes;
  } finally {
    await handle.close();
  }
}

/** `loadCheckpoint`, with a choice of how much it keeps in memory. */
export async function readCheckpoint(
  path: string,
  trainer: Trainer,
  heldBytes = defaultHeldBytes,
): Promise<unknown> {
  checkTrainer(trainer);
  const source = pinned(path);
  trainer.loads++;
  return inTurn(() =>
    withCheckpoint(source(), heldBytes, (saved) => putBack(trainer, saved, path)),
  ).finally(() => trainer.loads--);
}

/** Resumes a trainer, and gives the notes that were saved. If the file does not fit, nothing changes. */
export async function loadCheckpoint(path: string | URL, trainer: Trainer): Promise<unknown> {
  checkArity('loadCheckpoint', arguments.length, 2);
  return readCheckpoint(pathOf('loadCheckpoint', path), trainer);
}
