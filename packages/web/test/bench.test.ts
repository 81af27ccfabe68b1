import type { Channel } from '@lowbit/benchmarks/workers/protocol';
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { BrowserWorker } from '../src/browser-worker.ts';
import { findChromium } from '../src/node/chromium.ts';
import { benchInBrowser, temporaryFolder } from './cli.ts';

test('a browser is found on PATH, but never in place of a named one', () => {
  const PATH = temporaryFolder();
  for (const name of ['chromium', 'brave']) writeFileSync(join(PATH, name), '', { mode: 0o755 });
  expect(findChromium({ PATH })).toBe(join(PATH, 'chromium'));
  expect(findChromium({ PATH, LOWBIT_BROWSER: 'brave' })).toBe(join(PATH, 'brave'));
  expect(findChromium({ PATH, LOWBIT_BROWSER: PATH })).toBeUndefined();
});

test('with no browser it exits with 3, and writes nothing', () => {
  const LOWBIT_BROWSER = join(temporaryFolder(), 'missing');
  const { status, stderr, out } = benchInBrowser([], { LOWBIT_BROWSER });
  expect([status, readdirSync(out)]).toEqual([3, []]);
  expect(stderr).toContain('is not a program');
});

test('a backend that no browser has is bad usage', () => {
  const { status, stderr } = benchInBrowser(['--backend', 'native']);
  expect(status).toBe(2);
  expect(stderr).toContain('must be one of reference, wasm, webgpu');
});

test('a worker that hangs or dies costs one request, and is replaced', async () => {
  const sends: Channel['send'][] = [
    () => new Promise(() => {}),
    () => Promise.reject(new Error('the page crashed')),
    () => Promise.resolve({ status: 'ok' }),
  ];
  let closed = 0;
  const connect = () => ({ send: sends[closed], close: () => closed++ });
  const worker = new BrowserWorker({ backend: 'wasm', connect, limitSeconds: () => 0.01 });
  expect([await worker.open(), await worker.open(), await worker.open()]).toMatchObject([
    { status: 'error', reason: expect.stringContaining('no answer within') },
    { status: 'error', reason: 'the page crashed' },
    { status: 'ok' },
  ]);
});
