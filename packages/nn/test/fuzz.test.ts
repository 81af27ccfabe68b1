import { decodeSafetensors, safetensorsParts } from '@lowbit/io';
import { expect, test } from 'vitest';
import { damagedJson, fuzz } from '../../io/test/fuzz.ts';
import { testDevice } from '../../select/test/test-device.ts';
import { sha256 } from '../src/checkpoint-format.ts';
import {
  decodeCheckpoint,
  encodeCheckpoint,
  restoreCheckpoint,
  takeCheckpoint,
} from '../src/index.ts';
import { smallRun } from './small-run.ts';

const device = await testDevice();

test('a checkpoint with any manifest is refused and changes nothing, or trains on', async () => {
  const { trainer, lossOf } = smallRun(device, {
    optimizer: 'adamw-4bit',
    method: 'psq',
    width: 8,
  });
  const fresh = await takeCheckpoint(trainer);
  await trainer.step(lossOf(0));
  const file = Buffer.concat(await encodeCheckpoint(await takeCheckpoint(trainer)));
  const { entries, metadata, tensor } = decodeSafetensors(file);
  const tensors = Object.fromEntries([...entries.keys()].map((name) => [name, tensor(name)]));

  // With a right checksum, as another program would write it: damage alone never gets this far.
  async function restore(manifest: string): Promise<void> {
    const signed = { ...metadata, manifest, sha256: await sha256(manifest) };
    const saved = await decodeCheckpoint(Buffer.concat(safetensorsParts(tensors, signed)));
    restoreCheckpoint(trainer, fresh);
    try {
      restoreCheckpoint(trainer, saved);
    } catch (error) {
      expect(trainer.steps).toBe(0);
      throw error;
    }
  }

  await fuzz(damagedJson(JSON.parse(metadata.manifest) as object), 100, restore, async () => {
    await trainer.step(lossOf(1));
    expect(await trainer.takeLoss()).toBeGreaterThan(0);
  });
});
