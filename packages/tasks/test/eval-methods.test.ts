import { loadModel, loadTokenizer } from '@lowbit/models';
import { calibrateMamba2, quantizeMamba2, setAttentionMethod, stampLayers } from '@lowbit/nn';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { scratch, tinyConfigs, writeTinyModel } from '../../models/test/tiny-models.ts';
import { testDevice } from '../../select/test/test-device.ts';
import { evaluate } from '../src/eval/evaluate.ts';
import { prepareEvaluation } from '../src/eval/evaluate-file.ts';

const [device, newFolder] = [await testDevice(), scratch()];
const llama = await writeTinyModel(device, newFolder(), tinyConfigs.llama);
const tokenizer = await loadTokenizer(llama);
const text = 'The ferry left at dawn, and nobody spoke until the island had gone.';
const [data, other] = [text, 'zzzz '.repeat(8)].map((content, index) => {
  const file = join(llama, `${index}.txt`);
  writeFileSync(file, content);
  return file;
});
const request = { model: llama, data, method: 'f32', attention: 'f32', context: 16 };
const run = async (changes) =>
  (await prepareEvaluation({ ...request, ...changes }))(await loadModel(device, llama), tokenizer);
const lossOf = async (model) => (await evaluate(model, tokenizer, text, { context: 16 })).loss;

it("puts STaMP on the blocks' layers, with its settings", async () => {
  const model = await loadModel(device, llama);
  const options = { highRows: 4, weightBits: 8, hadamardBlock: 4 } as const;
  stampLayers(model, { ...options, layers: model.projections, exemptFirst: true });
  const set = { highRows: '4', weightBits: '8', hadamardBlock: '4' };
  const { loss, notes } = await run({ method: 'stamp', set });
  expect(loss).toBe(await lossOf(model));
  expect(notes).toEqual([]);
  expect((await run({ method: 'stamp', set: { ...set, transform: 'none' } })).loss).not.toBe(loss);
});

it('calibrates on the file that it is given, and says when that is the scored one', async () => {
  const smoothed = { method: 'stamp', set: { smoothing: 'true' } };
  const [own, apart] = [await run(smoothed), await run({ ...smoothed, calibration: other })];
  expect(own.notes.join()).toMatch(/calibrated on the start of the scored data/);
  expect(apart.notes).toEqual([]);
  expect(apart.loss).not.toBe(own.loss);
});

it('scores with the attention methods that it chose', async () => {
  const { loss, attentionByLayer } = await run({ attention: 'sage-auto' });
  expect(new Set(attentionByLayer)).toEqual(new Set(['sage-vb']));
  expect(loss).toBe(await lossOf(setAttentionMethod(await loadModel(device, llama), 'sage-vb')));
});

it('quantizes a Mamba-2 with SSDi8, on the windows of the calibration text', async () => {
  const folder = await writeTinyModel(device, newFolder(), tinyConfigs.mamba2);
  const runOn = async (changes: object) =>
    (await prepareEvaluation({ ...request, ...changes }))(
      await loadModel(device, folder),
      tokenizer,
    );
  const model = await loadModel(device, folder);
  const ids = tokenizer.encode('zzzz '.repeat(8), { special: false });
  const samples = [0, 16].map((at) => device.tensor(ids.slice(at, at + 16), [1, 16], 'i32'));
  const exact = await lossOf(model);
  await quantizeMamba2(model, await calibrateMamba2(model, samples));
  const { loss } = await runOn({ method: 'ssdi8', calibration: other });
  expect(loss).toBe(await lossOf(model));
  expect(loss).not.toBe(exact);
  const fewer = { method: 'ssdi8', calibration: other, set: { calibrationTokens: '16' } };
  expect((await runOn(fewer)).loss).not.toBe(loss);
  await expect(runOn({ attention: 'sage-b' })).rejects.toThrow('has no Attention');
  await expect(run({ method: 'ssdi8' })).rejects.toThrow('has no Mamba2Block');
});

it.each([
  [{ method: 'stmp' }, /stamp/],
  [{ attention: 'sage' }, /sage-auto/],
  [{ set: { highRows: '4' } }, /f32 has no settings/],
  [{ method: 'stamp', set: { rows: '4' } }, /highRows/],
  [{ method: 'stamp', set: { weightBits: '5' } }, /4, 8/],
  [{ calibration: other }, /do not calibrate/],
  [{ attention: 'sage-auto', calibration: `${other}.missing` }, /\.missing/],
])('refuses %o before it has a model', async (changes, message) => {
  await expect(prepareEvaluation({ ...request, ...changes })).rejects.toThrow(message);
});
