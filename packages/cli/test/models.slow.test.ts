import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { hubVariables, startHub } from '../../models/test/mock-hub.ts';
import { tinyConfigs, writeTinyModel } from '../../models/test/tiny-models.ts';
import { testDevice } from '../../select/test/test-device.ts';
import { workspace } from './lowbit.ts';

const [{ folder, lowbit }, device] = [workspace(), await testDevice()];
const llama = await writeTinyModel(device, join(folder, 'llama'), tinyConfigs.llama);
await writeTinyModel(device, join(folder, 'bert'), tinyConfigs.bert);
const files = {
  'text.txt': 'The ferry left at dawn, and nobody spoke.',
  'table.csv': 'text,label\n"Fine, thanks",yes\nAwful,no\nGood,yes\n',
  'empty.txt': '',
  'broken.jsonl': '{"text": "One"}\n{"text": \n',
};
for (const [name, text] of Object.entries(files)) writeFileSync(join(folder, name), text);

const run = (words: string, variables?: Record<string, string>) =>
  lowbit(`${words} --backend wasm --threads 1`, variables);

async function jsonOf(words: string) {
  const { code, stdout, stderr } = await run(`${words} --json`);
  expect(code, stderr).toBe(0);
  return JSON.parse(stdout);
}

it('evaluates under a recipe, an attention method and a type of weights', async () => {
  const { loss } = await jsonOf('eval llama --data text.txt');
  for (const choice of ['--method int8', '--attention sage-b', '--weights int8']) {
    const other = await jsonOf(`eval llama --data text.txt ${choice}`);
    expect(other.loss, choice).not.toBe(loss);
    expect(other.loss / loss, choice).toBeCloseTo(1, 1);
  }
  expect(await jsonOf('eval bert --data table.csv')).toMatchObject({
    accuracy: expect.any(Number),
    matthews: expect.any(Number),
    examples: 3,
  });
});

it('streams the text of its JSON', async () => {
  const command = 'generate llama --prompt Hi --tokens 20 --seed 1 --top-k 9';
  expect(await run(command)).toEqual({
    code: 0,
    stdout: `${(await jsonOf(command)).text}\n`,
    stderr: expect.stringMatching(/^20 tokens at /),
  });
});

it.each([
  ['eval org/missing --data text.txt', /org\/missing is no folder here, and no model at/],
  ['eval org/gated --data text.txt', /org\/gated is gated/],
  ['generate org/offline --prompt Hi', /org\/offline: cannot reach/],
  ['eval llama --data empty.txt', /empty.txt: it is empty/],
  ['eval llama --data broken.jsonl', /broken.jsonl, line 2/],
  ['eval llama --data text.txt --method int9', /int9/],
  ['generate bert --prompt Hi', /classifier cannot generate/],
])('%s gives one line, exit code 2 and no output', async (words, message) => {
  const hub = await startHub({ 'org/gated': llama }, { gate: 'made-up' });
  if (words.includes('offline')) hub.close();
  const { code, stdout, stderr } = await run(
    words,
    hubVariables(hub.endpoint, join(folder, 'home')),
  );
  expect({ code, stdout, lines: stderr.trim().split('\n') }).toEqual({
    code: 2,
    stdout: '',
    lines: [expect.stringMatching(message)],
  });
});
