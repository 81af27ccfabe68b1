import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { hubVariables, startHub } from '../../models/test/mock-hub.ts';
import { tinyConfigs, writeTinyModel } from '../../models/test/tiny-models.ts';
import { testDevice } from '../../select/test/test-device.ts';
import { workspace } from './lowbit.ts';

const { folder, lowbit } = workspace();
const llama = await writeTinyModel(await testDevice(), join(folder, 'llama'), tinyConfigs.llama);
writeFileSync(join(folder, 'text.txt'), 'The ferry left at dawn, and nobody spoke.');
const onWasm = '--backend wasm --threads 1';

it('evaluates a model from the hub, and generates', async () => {
  const { endpoint } = await startHub({ 'org/tiny': llama });
  const variables = hubVariables(endpoint, join(folder, 'home'));
  const scored = await lowbit(
    `eval org/tiny --data text.txt --context 8 --limit 20 --json ${onWasm}`,
    variables,
  );
  expect(scored.code, scored.stderr).toBe(0);
  expect(JSON.parse(scored.stdout)).toMatchObject({ perplexity: expect.any(Number), tokens: 14 });
  const made = await lowbit(`generate org/tiny --prompt Hi --tokens 5 --json ${onWasm}`, {
    ...variables,
    HF_HUB_OFFLINE: '1',
  });
  expect(made.code, made.stderr).toBe(0);
  expect(JSON.parse(made.stdout)).toMatchObject({
    text: expect.any(String),
    ids: { length: 5 },
    tokensPerSecond: expect.toSatisfy((rate) => rate > 0),
  });
});

it('generates with integer products, and refuses a method that it does not know', async () => {
  const command = `generate llama --prompt Hi --tokens 8 --weights int8 --json ${onWasm} --method`;
  const made = await lowbit(`${command} block-int8`);
  expect(JSON.parse(made.stdout)).toMatchObject({ method: 'block-int8', ids: { length: 8 } });
  const refused = await lowbit(`${command} int9`);
  expect(refused).toMatchObject({ code: 2, stderr: expect.stringContaining('int9') });
});

it('fine-tunes a Mamba-2, generates with the result, and scores it under SSDi8', async () => {
  await writeTinyModel(await testDevice(), join(folder, 'mamba'), tinyConfigs.mamba2);
  const json = async (command: string) => {
    const { code, stdout, stderr } = await lowbit(`${command} --json ${onWasm}`);
    expect(code, stderr).toBe(0);
    return JSON.parse(stdout);
  };
  const data = '--data text.txt --context 10';
  const { valLoss, valLossBefore } = await json(
    `finetune mamba ${data} --val-data text.txt --lora 2 --lr 0.02 --steps 4 --out tuned`,
  );
  expect(valLoss).toBeLessThan(valLossBefore);
  const [made, scored] = await Promise.all([
    json('generate tuned --prompt Hi --tokens 9 --temperature 0'),
    json(`eval tuned ${data} --method ssdi8`),
  ]);
  expect(made.ids).toHaveLength(9);
  expect(Math.abs(scored.loss - valLoss)).toBeLessThan(0.1 * (valLossBefore - valLoss));
});

it('gives one line and no output for a download that is cut', async () => {
  const { endpoint } = await startHub({ 'org/cut': llama }, { cuts: 99 });
  const variables = hubVariables(endpoint, join(folder, 'home'));
  expect(await lowbit(`generate org/cut --prompt Hi ${onWasm}`, variables)).toEqual({
    code: 2,
    stdout: '',
    stderr: expect.stringMatching(
      /^lowbit: org\/cut: the download of model.safetensors was cut .*\n$/,
    ),
  });
});
