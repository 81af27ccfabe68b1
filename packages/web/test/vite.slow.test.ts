import { packageRoot } from '@lowbit/benchmarks/locations';
import { cpSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { build, createLogger, createServer } from 'vite';
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from 'vitest';
import { isolationHeaders } from '../src/isolation.ts';
import { findChromium, launchChromium } from '../src/node/chromium.ts';
import { folderRoutes, serve } from '../src/node/server.ts';

async function expectAppRuns(url: string): Promise<void> {
  const browser = await launchChromium();
  onTestFinished(() => browser.close());
  const page = await browser.newPage();
  await page.goto(url, { timeout: 0 });
  const product = [5, -5, -5, 25];
  expect(await page.evaluate('outcome')).toMatchObject({
    wasm: { backend: 'wasm', threads: 2, product },
    webgpu: { backend: 'webgpu', product },
    auto: { backend: expect.stringMatching(/^(wasm|webgpu)$/), product },
  });
}

describe.skipIf(!findChromium())('a Vite app with no settings for lowbit', () => {
  let root: string;

  // It has the package alone, so the optional ones are missing, as they are for most users.
  beforeAll(() => {
    root = mkdtempSync(join(tmpdir(), 'lowbit-vite-'));
    cpSync(join(import.meta.dirname, 'vite-app'), root, { recursive: true });
    for (const path of ['package.json', 'dist/lib', 'dist/assets/wasm']) {
      cpSync(join(packageRoot, path), join(root, 'node_modules/lowbit', path), { recursive: true });
    }
  });
  afterAll(() => rmSync(root, { recursive: true }));

  test('builds without a warning, and runs', async () => {
    const customLogger = createLogger('silent');
    const warn = vi.spyOn(customLogger, 'warn');
    await build({ root, base: './', configFile: false, customLogger });
    expect(warn.mock.calls).toEqual([]);
    const site = await serve(await folderRoutes(join(root, 'dist')));
    onTestFinished(() => site.close());
    await expectAppRuns(site.url);
  });

  test('runs on the development server', async () => {
    const server = await createServer({
      root,
      configFile: false,
      logLevel: 'silent',
      server: { host: '127.0.0.1', port: 0, headers: isolationHeaders },
    });
    onTestFinished(() => server.close());
    await server.listen();
    await expectAppRuns(server.resolvedUrls?.local[0] as string);
  });
});
