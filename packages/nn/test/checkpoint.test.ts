import { recipeNames } from '@lowbit/fqt';
import { safetensorsParts } from '@lowbit/io';
import { optimizerNames } from '@lowbit/optim';
import { openDevice } from '@lowbit/select';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import {
  decodeCheckpoint,
  encodeCheckpoint,
  restoreCheckpoint,
  takeCheckpoint,
  type Trainer,
} from '../src/index.ts';
import { type SmallRun, smallRun } from './small-run.ts';

const device = await testDevice();
const fileOf = async (trainer: Trainer) =>
  Buffer.concat(await encodeCheckpoint(await takeCheckpoint(trainer)));

async function savedAt(step: number, options?: SmallRun) {
  const run = smallRun(device, options);
  await run.trainTo(step);
  return { run, file: await fileOf(run.trainer) };
}

describe('a resumed run is the same bit for bit', () => {
  it.each<SmallRun>([
    ...optimizerNames.map((optimizer) => ({ optimizer })),
    ...recipeNames.map((method) => ({ method, width: 64 })),
  ])('%o', async (options) => {
    const { run, file } = await savedAt(3, options);
    // Another seed, so that only what the file holds can make the two agree.
    const resumed = smallRun(device, { ...options, seed: 7 });
    restoreCheckpoint(resumed.trainer, await decodeCheckpoint(file));
    for (const each of [run, resumed]) await each.trainTo(6);
    const [straight, again] = [await fileOf(run.trainer), await fileOf(resumed.trainer)];
    expect(straight.equals(file)).toBe(false);
    expect(again.equals(straight)).toBe(true);
  });
});

it('loads on another backend, and trains on alike', async () => {
  const options = { optimizer: 'adamw-4bit', method: 'psq' } as const;
  const { run, file } = await savedAt(2, options);
  const other = await openDevice('reference');
  const resumed = smallRun(other, options);
  restoreCheckpoint(resumed.trainer, await decodeCheckpoint(file));
  expect((await fileOf(resumed.trainer)).equals(file)).toBe(true);
  for (const each of [run, resumed]) await each.trainTo(4);
  expect(await resumed.trainer.takeLoss()).toBeCloseTo(await run.trainer.takeLoss(), 2);
  await other.close();
});

describe('refusals', async () => {
  const { file } = await savedAt(1);

  it.each<[SmallRun, string]>([
    [{ optimizer: 'smmf' }, 'its optimizer is adamw-f32, not smmf'],
    [{ width: 40 }, 'layers.0.weight is f32 [72, 8], not f32 [40, 8]'],
    [{ method: 'psq' }, 'the recipe of layers.3 is f32, not psq'],
  ])('a trainer with %o, which stays as it was', async (options, reason) => {
    const { run, file: before } = await savedAt(1, options);
    const checkpoint = await decodeCheckpoint(file);
    expect(() => restoreCheckpoint(run.trainer, checkpoint, 'a.ckpt')).toThrow(
      `a.ckpt does not fit: ${reason}`,
    );
    expect((await fileOf(run.trainer)).equals(before)).toBe(true);
  });

  it('a flipped bit, unless it changes nothing that is loaded', async () => {
    const whole = await encodeCheckpoint(await decodeCheckpoint(file));
    const anywhere = fc.oneof(fc.nat(whole[0].length), fc.nat(file.length - 1));
    const property = fc.asyncProperty(anywhere, fc.nat(7), async (at, bit) => {
      const damaged = Buffer.from(file);
      damaged[at] ^= 1 << bit;
      const outcome = await decodeCheckpoint(damaged, 'a.ckpt').catch((error: Error) => error);
      if (outcome instanceof Error) expect(outcome.message).toMatch(/^a\.ckpt: /);
      else expect(Buffer.concat(await encodeCheckpoint(outcome)).equals(file)).toBe(true);
    });
    await fc.assert(property, { seed: 1, numRuns: 150 });
  });

  it.each([
    [file.subarray(0, -1), 'truncated'],
    [Buffer.from(file).fill(0x55, file.length - 4), 'damaged: tensor "/loss/count"'],
    [Buffer.concat(safetensorsParts({})), 'no lowbit checkpoint'],
    [
      Buffer.concat(safetensorsParts({}, { format: 'lowbit-checkpoint', version: '2' })),
      'version "2"',
    ],
  ])('other files (%#)', async (bytes, reason) => {
    await expect(decodeCheckpoint(bytes)).rejects.toThrow(reason);
  });
});
