import { safetensorsHead } from '@lowbit/io';
import { mkdtemp, readdir, readFile, rm, truncate, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, it, vi } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import {
  loadCheckpoint,
  notesOf,
  readCheckpoint,
  saveCheckpoint,
  writeCheckpoint,
} from '../src/checkpoint-file.ts';
import { metadataOf } from '../src/checkpoint-format.ts';
import * as nn from '../src/index.ts';
import { type SmallRun, smallRun } from './small-run.ts';

const device = await testDevice();
const folder = await mkdtemp(join(tmpdir(), 'lowbit-'));
afterAll(() => rm(folder, { recursive: true }));

let files = 0;
const newPath = () => join(folder, `${files++}.safetensors`);
const runOf = (options?: SmallRun) =>
  smallRun(device, { width: 8, optimizer: 'lpmm-adamw', ...options });
const stateOf = async (trainer: nn.Trainer) =>
  Buffer.concat(await nn.encodeCheckpoint(await nn.takeCheckpoint(trainer))).toString('latin1');
const biasOf = ({ layers }: nn.Sequential) =>
  ((layers.at(-1) as nn.Linear).bias as nn.Parameter).value;

// With no room in memory, a small run takes the ways of a huge one.
describe.each([
  ['held in memory', undefined],
  ['streamed', 0],
])('a checkpoint that is %s', (_, heldBytes) => {
  it('has the step of the call, and loads', async () => {
    const [{ trainer, lossOf, trainTo }, path] = [runOf(), newPath()];
    await trainTo(1);
    const expected = await stateOf(trainer);
    const saving = writeCheckpoint(path, trainer, undefined, heldBytes);
    void trainer.step(lossOf(1));
    trainer.dispose();
    await saving;
    expect((await readFile(path, 'latin1')) === expected).toBe(true);
    const resumed = runOf({ seed: 7 }).trainer;
    await readCheckpoint(path, resumed, heldBytes);
    expect((await stateOf(resumed)) === expected).toBe(true);
  });

  it('changes nothing if its last tensor is damaged', async () => {
    const [{ trainer, trainTo }, path] = [runOf(), newPath()];
    await saveCheckpoint(path, trainer);
    const bytes = await readFile(path);
    await writeFile(path, bytes.fill(0x55, bytes.length - 1));
    await trainTo(1);
    const before = await stateOf(trainer);
    await expect(readCheckpoint(path, trainer, heldBytes)).rejects.toThrow('damaged: tensor');
    expect((await stateOf(trainer)) === before).toBe(true);
    await trainTo(2);
  });
});

it('a streamed save reads nothing large at the call, and refuses a tensor that is then written', async () => {
  const [{ model, trainer }, path] = [runOf(), newPath()];
  await saveCheckpoint(path, trainer, 'old');
  const read = vi.spyOn(Object.getPrototypeOf(trainer.losses.sum), 'readBytes');
  const saving = writeCheckpoint(path, trainer, 'new', 0);
  expect(new Set(read.mock.contexts.map((tensor) => (tensor as Float32Array).length))).toEqual(
    new Set([1]),
  );
  read.mockRestore();
  biasOf(model).write([0, 1e-3]);
  await expect(saving).rejects.toThrow('layers.6.bias changed while it was being saved');
  expect(await notesOf(path)).toBe('old');
});

it('a file of over 4 GiB is opened without being read', async () => {
  const [{ trainer }, path] = [runOf(), newPath()];
  const { optimizer } = await nn.takeCheckpoint(trainer);
  const huge = { dtype: 'f32', shape: [2 ** 29], sha256: '' } as const;
  const tensors = { a: huge, b: huge, c: huge };
  const metadata = await metadataOf({ optimizer, modules: {}, notes: 'huge', tensors });
  const { head } = safetensorsHead(tensors, metadata);
  await writeFile(path, head);
  await truncate(path, head.length + 6 * 2 ** 30);
  expect(await notesOf(path)).toBe('huge');
});

it('saves and loads end in the order of their calls', async () => {
  const [large, small, path] = [runOf({ width: 256 }), runOf(), newPath()];
  const notes = { saves: 2 };
  const calls = [saveCheckpoint(path, large.trainer), saveCheckpoint(path, small.trainer, notes)];
  notes.saves++;
  const loading = loadCheckpoint(path, small.trainer);
  expect(() => small.trainer.step(small.lossOf(0))).toThrow('await loadCheckpoint before step');
  await expect(saveCheckpoint(path, small.trainer)).rejects.toThrow('await loadCheckpoint');
  await Promise.all(calls);
  expect(await loading).toEqual({ saves: 2 });
});

it('what is not finite at the call never replaces a good file', async () => {
  const [{ model, trainer }, path] = [runOf(), newPath()];
  for (const [tensor, subject] of [
    [biasOf(model), 'the weights layers.6.bias'],
    [(model.layers[1] as nn.BatchNorm).variance, 'the running averages of layers.1'],
  ] as const) {
    const [sound, good] = [await tensor.read(), saveCheckpoint(path, trainer, 'good')];
    tensor.write(Float32Array.from(sound).fill(NaN, 0, 1));
    const bad = saveCheckpoint(path, trainer, 'bad');
    tensor.write(sound);
    await expect(bad).rejects.toThrow(subject);
    await good;
  }
  expect(await loadCheckpoint(path, trainer)).toBe('good');
  await trainer.check();
  expect((await readdir(folder)).filter((name) => name.endsWith('.tmp'))).toEqual([]);
});

it('a module that refuses its state leaves the whole run as it was', async () => {
  const { model, trainer, trainTo } = runOf();
  const saved = await nn.takeCheckpoint(trainer);
  await trainTo(1);
  const before = await stateOf(trainer);
  vi.spyOn(model.layers[5] as nn.Dropout, 'loadOwnState').mockImplementationOnce(() => {
    throw new Error('not mine');
  });
  expect(() => nn.restoreCheckpoint(trainer, saved)).toThrow('not mine');
  expect((await stateOf(trainer)) === before).toBe(true);
});

it.each([
  [{ best: Infinity }, 'Infinity in best'],
  [{ seen: new Set([1]) }, 'a Set in seen'],
  [[new Float32Array(1)], 'a Float32Array'],
  [{ next() {} }, 'a Function in next'],
  [1n, 'a BigInt'],
])('notes that JSON would lose are refused (%#)', async (notes, message) => {
  await expect(saveCheckpoint(newPath(), runOf().trainer, notes)).rejects.toThrow(message);
});
