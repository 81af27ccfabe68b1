import { readResults } from '@lowbit/reports/files';
import type { Browser, Page } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { findChromium, launchChromium } from '../src/node/chromium.ts';
import { folderRoutes, serve, type Site } from '../src/node/server.ts';
import { siteFolder } from '../src/node/session.ts';

describe.skipIf(!findChromium())('the static page, on a host that sets no headers', () => {
  let site: Site;
  let browser: Browser;

  beforeAll(async () => {
    site = await serve(await folderRoutes(siteFolder), {});
    browser = await launchChromium();
  });
  afterAll(() => Promise.all([browser.close(), site.close()]));

  async function openPage(family: string, parameters: string, serviceWorkers?: 'block') {
    const page = await browser.newPage({ viewport: { width: 390, height: 800 }, serviceWorkers });
    const errors: Error[] = [];
    page.on('pageerror', (error) => errors.push(error));
    onTestFinished(() => page.close().then(() => expect(errors).toEqual([])));
    page.setDefaultTimeout(600_000);
    await page.goto(site.url);
    await page.getByLabel('Parameters').fill(parameters);
    for (const box of await page.locator('[name=family]').all()) {
      await box.setChecked((await box.getAttribute('value')) === family);
    }
    return page;
  }

  const click = (page: Page, name: string) => page.getByRole('button', { name }).click();
  const statusAfter = (page: Page, start: RegExp) =>
    page.getByRole('status').filter({ hasText: start }).textContent();

  test('runs both backends, shows the report and saves the results', async () => {
    const page = await openPage('transfer', 'rows=16 cols=16');
    expect(await page.evaluate('crossOriginIsolated')).toBe(true);
    await page.locator('[value=webgpu]').check();
    await page.getByLabel('Name in the report').fill('<i>my phone</i>');
    await click(page, 'Run benchmarks');
    expect(await statusAfter(page, /^(Done|Cannot)/)).toBe('Done: 4 rows.');
    const report = page.frameLocator('#report');
    await report.locator('#rows table').first().waitFor();
    expect(await report.locator('header').textContent()).toContain('<i>my phone</i>');
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(390);

    const saving = page.waitForEvent('download');
    await page.getByText('Save results.json').click();
    const { results, devices } = await readResults(await (await saving).path());
    expect(results.map(({ status, samplesNs }) => [status, samplesNs?.length])).toEqual(
      new Array(4).fill(['ok', 3]),
    );
    expect(devices?.[0]).toMatchObject({ backend: 'wasm', details: { sharedMemory: true } });
  });

  test('works on one thread without a service worker, explains bad input, and stops', async () => {
    const page = await openPage('gemm', 'm=zero', 'block');
    expect(await page.locator('#backends').textContent()).toContain('1 thread');
    await click(page, 'Run benchmarks');
    expect(await statusAfter(page, /^Cannot/)).toMatch(/m must be .*zero/);
    await click(page, 'Check every kernel');
    await statusAfter(page, /checking wasm/);
    await click(page, 'Stop');
    expect(await statusAfter(page, /^(Stopped|Done)/)).toBe('Stopped.');
  });
});
