import { readdirSync, readFileSync, readlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, it, vi } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as browser from '../src/browser.ts';
import { loadModel, type LoadProgress, loadTokenizer, type Model } from '../src/index.ts';
import { commit, type Faults, hubVariables, startHub } from './mock-hub.ts';
import { scratch, tinyConfigs, writeTinyModel } from './tiny-models.ts';

const [device, newFolder] = [await testDevice(), scratch()];
const folder = await writeTinyModel(device, newFolder(), tinyConfigs.llama);
const logitsOf = (model: Model) => model.predict(device.tensor([1, 2, 3], [1, 3], 'i32')).read();
const expected = await logitsOf(await loadModel(device, folder));
afterEach(() => void vi.unstubAllEnvs());

async function start(faults?: Faults) {
  const [hub, home] = [await startHub({ 'org/tiny': folder }, faults), newFolder()];
  for (const [name, value] of Object.entries(hubVariables(hub.endpoint, home)))
    vi.stubEnv(name, value);
  return { ...hub, home, cache: join(home, 'hub/models--org--tiny') };
}

const expectLoads = async (options = {}) =>
  expect(await logitsOf(await loadModel(device, 'org/tiny', options))).toEqual(expected);

const expectRefusal = (message: RegExp, name = 'org/tiny', options = {}) =>
  expect(loadModel(device, name, options)).rejects.toMatchObject({
    code: 'bad-input',
    message: expect.stringMatching(message),
  });

it("fills a cache in Python's layout, and downloads nothing twice", async () => {
  const { cache, requests } = await start();
  const steps: LoadProgress[] = [];
  await expectLoads({ onProgress: (step: LoadProgress) => steps.push(step) });
  const { length } = readFileSync(join(folder, 'model.safetensors'));
  expect(steps).toContainEqual({
    phase: 'download',
    file: 'model.safetensors',
    done: length,
    total: length,
  });
  expect(steps.at(-1)).toMatchObject({ phase: 'load', done: 21, total: 21 });
  expect(readFileSync(join(cache, 'refs/main'), 'utf8')).toBe(commit);
  expect(readdirSync(join(cache, 'snapshots', commit))).toEqual([
    'config.json',
    'model.safetensors',
  ]);
  expect(readlinkSync(join(cache, 'snapshots', commit, 'model.safetensors'))).toMatch(
    /^\.\.\/\.\.\/blobs\/\w{64}$/,
  );
  requests.length = 0;
  await expectLoads();
  expect(requests.filter((path) => path.includes('/resolve/'))).toEqual([]);
});

it('uses the cache in offline mode, when the hub is in trouble, and when it is gone', async () => {
  const hub = await start();
  vi.stubEnv('HF_HUB_OFFLINE', '1');
  await expectRefusal(/HF_HUB_OFFLINE is set, and the model is neither a folder nor in the cache/);
  expect(hub.requests).toEqual([]);
  vi.stubEnv('HF_HUB_OFFLINE', '0');
  await expectLoads();
  hub.faults.status = 503;
  await expectLoads();
  hub.close();
  await expectLoads();
  await expectLoads({ revision: commit });
  await expect(loadTokenizer('org/tiny')).rejects.toThrow(
    /cannot reach .* the cache lacks tokenizer.json/,
  );
  await expectRefusal(/org\/other: cannot reach http:\/\/127.0.0.1/, 'org/other');
});

it('names a missing model, revision or folder', async () => {
  await start();
  await expectRefusal(/org\/other is no folder here, and no model at http/, 'org/other');
  await expectRefusal(/has no revision v2/, 'org/tiny', { revision: 'v2' });
  await expectRefusal(/neither a folder nor a name on the hub/, './org/tiny');
  await expectRefusal(/is a file/, join(folder, 'config.json'));
});

it('opens a gated model with the token of the option, the variable or the file', async () => {
  const ways = [
    () => ({ token: 'made-up' }),
    () => void vi.stubEnv('HF_TOKEN', 'made-up'),
    (home: string) => writeFileSync(join(home, 'token'), 'made-up\n'),
  ];
  for (const give of ways) {
    const { home } = await start({ gate: 'made-up' });
    await expectRefusal(/org\/tiny is gated: ask for access at .* and set HF_TOKEN/);
    await expectLoads(give(home) ?? {});
  }
});

it.each([false, true])(
  'goes on with a download that is cut (ranges ignored: %s)',
  async (ignoresRange) => {
    const { requests } = await start({ cuts: 2, ignoresRange });
    await expectLoads();
    expect(requests.at(-1)).toMatch(ignoresRange ? / bytes=1000-$/ : / bytes=2000-$/);
  },
);

it.each([
  [{ cuts: 99 }, /download of model.safetensors was cut after 4000 of \d+ bytes/],
  [{ damages: true }, /model.safetensors was damaged on the way/],
])('keeps no part of a download with the fault %o', async (faults: Faults, message) => {
  const { cache } = await start({ ...faults });
  await expectRefusal(message);
  expect(readdirSync(join(cache, 'snapshots', commit))).not.toContain('model.safetensors');
  expect(readdirSync(join(cache, 'blobs')).filter((name) => name.length !== 40)).toEqual([]);
});

it('gives up on a server that stays silent', async () => {
  await start({ hangs: true });
  vi.stubEnv('HF_HUB_DOWNLOAD_TIMEOUT', '0.1');
  await expectRefusal(/no answer in 0.1 s/);
});

it('loads by URL, and from the hub without a file system', async () => {
  const { endpoint, faults } = await start();
  const url = `${endpoint}/org/tiny/resolve/main/`;
  expect(await logitsOf(await loadModel(device, new URL(url)))).toEqual(expected);
  expect(await logitsOf(await browser.loadModel(device, 'org/tiny', { endpoint }))).toEqual(
    expected,
  );
  expect((await browser.loadTokenizer(url)).hasChatTemplate).toBe(true);
  faults.cuts = 99;
  await expect(browser.loadModel(device, url)).rejects.toThrow(/was cut after 4000 bytes/);
});
