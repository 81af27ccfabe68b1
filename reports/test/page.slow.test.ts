import { renderHtml, type Source } from '@lowbit/reports';
import { readPageScript } from '@lowbit/reports/files';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { type Browser, type BrowserContextOptions, chromium } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { chromiumPath } from '../scripts/chromium.ts';
import { folderWith } from './command.ts';
import { fleet, fullMachine, hostileText, manyRows, row, source } from './fixtures.ts';

describe.skipIf(!chromiumPath)('the page in Chromium', () => {
  let browser: Browser;
  beforeAll(async () => {
    browser = await chromium.launch({ executablePath: chromiumPath });
  });
  afterAll(() => browser.close());

  /** Opens the page from a file. The test fails if it logs an error or asks for anything else. */
  async function open(sources: Source[], options: BrowserContextOptions = {}) {
    const folder = folderWith({ 'report.html': renderHtml(sources, await readPageScript()) });
    const url = pathToFileURL(join(folder, 'report.html')).href;
    const page = await browser.newPage({ offline: true, ...options });
    const faults: string[] = [];
    page.on('pageerror', (error) => faults.push(error.message));
    page.on('console', (message) => faults.push(message.text()));
    page.on('request', (request) => request.url() !== url && faults.push(request.url()));
    onTestFinished(async () => {
      await page.close();
      expect(faults).toEqual([]);
    });
    await page.goto(url);
    return page;
  }

  test('draws every chart, and follows the controls', async () => {
    const page = await open(fleet());
    expect(await page.locator('#charts .panel:has(svg path) h3').allTextContents()).toEqual([
      'Speed-up over f32',
      'Speed-up over peers',
      'Speed',
      'Error against speed',
      'Error against bytes',
      'Bytes',
      'Error',
      'Energy',
      'Scaling with size',
      'Scaling with threads',
    ]);
    expect(await page.locator('#rooflines svg').count()).toBe(4);
    await page.getByRole('button', { name: 'optimizer' }).click();
    await page.locator('#charts').getByLabel('Machine').selectOption('Board');
    const labels = await page.locator('.panel').first().locator('svg text').allTextContents();
    expect(labels.sort()).toEqual(['0.56×', '0.83×', '1×', 'adamw-8bit', 'flash-adamw']);
    expect(await page.locator('body').innerText()).not.toMatch(/NaN|undefined|Infinity/);
  });

  test('filters and sorts rows, and keeps software adapters apart', async () => {
    const page = await open(fleet());
    const [hardware, software] = await page.locator('#rows table').all();
    await page.getByLabel('Filter rows').first().fill('board PSQ');
    expect(await hardware.locator('tbody tr').count()).toBe(4);
    await hardware.getByRole('button', { name: 'Time' }).dblclick();
    expect(await hardware.locator('tbody tr').first().innerText()).toMatch(/n=1024[^]*46\.4 ms/);
    expect(await software.innerText()).toContain('webgpu');
    expect(await page.locator('#charts').innerText()).not.toContain('webgpu');
  });

  test('has time, bytes and gradient variance in one row', async () => {
    const measured = { stateBytes: 2048, gradientVariance: 0.25 };
    const page = await open([source('A', [row('fqt/psq', 100, measured)])]);
    expect(await page.locator('#rows thead').innerText()).toContain('Gradient variance');
    expect(await page.locator('#rows tbody').innerText()).toMatch(/100 ns[^]*2 KiB\s+25%/);
  });

  test('fits a phone, and follows a change to dark', async () => {
    const page = await open(fleet(), { viewport: { width: 360, height: 740 } });
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(360);
    await page.emulateMedia({ colorScheme: 'dark' });
    await expect
      .poll(() => page.locator('svg text[fill="#e9ecf2"]').count(), { timeout: 60_000 })
      .toBeGreaterThan(0);
  });

  test('gives its answer without scripts', async () => {
    const page = await open(fleet(), { javaScriptEnabled: false });
    expect(await page.locator('#answer').innerText()).toContain(
      '1.82× as fast as native on Laptop',
    );
  });

  test('shows markup in a label as text, in tooltips too', async () => {
    const page = await open([fullMachine(hostileText, { wasm: 1 }), fullMachine('B', { wasm: 2 })]);
    await page.locator('.plot path[fill="#4272f0"]').first().hover({ force: true });
    await expect
      .poll(() => page.locator('.plot').first().innerText(), { timeout: 60_000 })
      .toContain('<img src=x');
    expect(await page.locator('img').count()).toBe(0);
  });

  test.each([
    [[]],
    [[row('a/b', 0, { samplesNs: [[]] })]],
    [[row('a/b', 5, { samplesNs: undefined })]],
  ])('holds up with next to no data (%#)', async (rows) => {
    const page = await open([source('A', rows)]);
    expect(await page.locator('body').innerText()).not.toMatch(/NaN|undefined|Infinity/);
  });

  test('draws only a page of 100,000 rows, and finds any of them', async () => {
    const page = await open(manyRows(100_000));
    expect(await page.locator('#rows tbody tr').count()).toBe(25);
    await page.getByLabel('Filter rows').fill('m=4999 int8');
    expect(await page.getByRole('status').innerText()).toBe('10 of 10 rows');
  });
});
