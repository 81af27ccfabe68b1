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

  async function expectInView(page: Page, ...selectors: string[]) {
    for (const selector of selectors) {
      const { y = NaN, height = NaN } = (await page.locator(selector).boundingBox()) ?? {};
      expect([selector, y >= 0 && y + height <= 800]).toEqual([selector, true]);
    }
  }

  async function savedResults(page: Page) {
    const saving = page.waitForEvent('download');
    await page.getByText('Save results.json').click();
    return readResults(await (await saving).path());
  }

  test('runs both backends, shows the report and saves the results', async () => {
    const page = await openPage('transfer', 'rows=16, cols=16');
    expect(await page.evaluate('crossOriginIsolated')).toBe(true);
    await page.locator('[value=webgpu]').check();
    await page.getByLabel('Name in the report').fill('<i>my phone</i>');
    await click(page, 'Run benchmarks');
    expect(await statusAfter(page, /^(Done|Cannot)/)).toBe('Done: 4 rows.');
    const report = page.frameLocator('#report');
    await report.locator('#rows table').first().waitFor();
    expect(await report.locator('header').textContent()).toContain('<i>my phone</i>');
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(390);

    const { results, devices } = await savedResults(page);
    expect(results.map(({ status, samplesNs }) => [status, samplesNs?.length])).toEqual(
      new Array(4).fill(['ok', 3]),
    );
    expect(devices?.[0]).toMatchObject({ backend: 'wasm', details: { sharedMemory: true } });
  });

  test('refuses sizes that cannot fit, and suggests parameters that the workloads take', async () => {
    const page = await openPage('gemm', '', 'block');
    for (const [parameters, message] of [
      ['m=100000 n=100000 k=100000', /^Too large for this device: gemm\/f32 m=100000.* GiB/],
      ['m=100000 n=100000 k=8', /^Too large for this device: .* k=8/],
      ['m=24000 n=24000 k=8', /^Too large for this device/],
      ['causal=true', /takes causal; leave it out, or tick attention/],
    ] as const) {
      await page.getByLabel('Parameters').fill(parameters);
      await click(page, 'Run benchmarks');
      expect(await statusAfter(page, /^(Too|Done|Cannot)/)).toMatch(message);
      await expectInView(page, '#status');
    }
    const example = () => page.getByLabel('Parameters').getAttribute('placeholder');
    expect(await example()).toBe('Optional, such as m=256,512');
    await page.locator('[value=gemm]').uncheck();
    await page.locator('[value=transfer]').check();
    expect(await example()).toMatch(/such as rows=/);
  });

  test('names the run on show, and keeps runs through a stop, a reload and Back', async () => {
    const page = await openPage('transfer', 'rows=16 cols=16', 'block');
    const shown = () => page.locator('#run option:checked').textContent();
    const historyLength = await page.evaluate('history.length');
    async function stopAt(progress: RegExp) {
      await click(page, 'Run benchmarks');
      // From within the page, since the step may be over before a click from outside arrives.
      await page.waitForFunction(
        `${progress}.test(document.querySelector('#status').textContent) && !document.querySelector('#stop').click()`,
      );
      return statusAfter(page, /^(Stopped|Done|Cannot)/);
    }

    expect(await stopAt(/peak rates/)).toBe('Stopped: 2 rows.');
    expect((await savedResults(page)).devices?.[0].peakBytesPerSecond).toBeUndefined();
    expect(await stopAt(/^0%/)).toBe(
      'Stopped before any row was finished. The report below is of run 1.',
    );
    await page.getByLabel('Parameters').fill('rows=8 rows=4 cols=16');
    expect(await stopAt(/^50%/)).toBe('Stopped: 2 rows.');
    expect(await shown()).toMatch(/^Run 2: 2 rows, stopped/);
    const report = page.frameLocator('#report');
    const text = await report.locator('main').textContent();
    expect(text).toContain('2 rows not run before the run was stopped');
    expect(text).not.toContain('failed or missing');
    expect(await page.evaluate('history.length')).toBe(historyLength);

    await page.goBack();
    await page.goForward();
    await page.reload();
    expect(await shown()).toMatch(/^Run 2/);
    await page.locator('#run').selectOption({ index: 0 });
    expect((await savedResults(page)).results[0].params.rows).toBe(16);
    await report.getByLabel('Filter rows').fill('rows=1');
    expect(await report.locator('#rows').getByRole('status').textContent()).toBe('0 of 0 rows');
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(390);
  });

  test('works on one thread without a service worker, explains bad input, and stops', async () => {
    const page = await openPage('gemm', 'm=zero', 'block');
    expect(await page.locator('#backends').textContent()).toContain('1 thread');
    await click(page, 'Run benchmarks');
    expect(await statusAfter(page, /^Cannot/)).toMatch(/m must be .*zero/);
    await click(page, 'Check every kernel');
    await statusAfter(page, /checking wasm/);
    await page.evaluate('scrollTo(0, 0)');
    await expectInView(page, '#progress', '#stop', '#status');
    await click(page, 'Stop');
    expect(await statusAfter(page, /^(Stopped|Done)/)).toBe('Stopped.');
  });
});
