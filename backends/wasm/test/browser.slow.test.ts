// An application that Vite has bundled, in Chromium, with and without cross-origin isolation.
import type { ConformanceReport } from '@lowbit/conformance';
import type { DeviceInfo } from '@lowbit/core';
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { chromium } from 'playwright-core';
import { build, preview } from 'vite';
import { beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { expectConformant, root } from '../../cpu-kernels/test/support.ts';

const executablePath = [
  process.env.LOWBIT_BROWSER,
  '/usr/bin/chromium',
  '/usr/bin/google-chrome',
].find((path) => path && existsSync(path));
const app = {
  root: join(root, 'backends/wasm/build/app'),
  configFile: false,
  logLevel: 'error',
} as const;
const isolation = {
  'Cross-Origin-Opener-Policy': 'same-origin',
  'Cross-Origin-Embedder-Policy': 'require-corp',
};

const page = `<!doctype html><script type="module">
  import { runConformance } from '@lowbit/conformance';
  import { Device } from '@lowbit/core';
  import { wasm } from '@lowbit/wasm';
  window.outcome = Device.open(wasm, { threads: 3 }).then(async (device) => {
    const report = await runConformance(device);
    await device.close();
    return { info: device.info, report };
  });
</script>`;

async function visit(headers: Record<string, string>) {
  const server = await preview({ ...app, preview: { host: '127.0.0.1', port: 0, headers } });
  onTestFinished(() => server.close());
  const browser = await chromium.launch({ executablePath });
  onTestFinished(() => browser.close());
  const tab = await browser.newPage();
  await tab.goto(server.resolvedUrls?.local[0] ?? '');
  return tab.evaluate<{ info: DeviceInfo; report: ConformanceReport }>('window.outcome');
}

describe.skipIf(!executablePath)('in a browser', () => {
  beforeAll(async () => {
    mkdirSync(app.root, { recursive: true });
    writeFileSync(join(app.root, 'index.html'), page);
    await build(app);
  });

  test('an isolated page gets threads, any other gets one, and their bits agree', async () => {
    const [isolated, plain] = [await visit(isolation), await visit({})];
    expect(isolated.info).toMatchObject({ variant: 'relaxed-simd', threads: 3 });
    expect(plain.info).toMatchObject({ threads: 1, details: { sharedMemory: false } });
    expectConformant(isolated.report);
    expect(plain.report).toEqual(isolated.report);
  });

  test('a page that forbids the workers gets an error, not a hang', async () => {
    const headers = { ...isolation, 'Content-Security-Policy': "worker-src 'none'" };
    await expect(visit(headers)).rejects.toThrow(/a worker did not start/);
  });
});
