import { renderHtml, type Source } from '@lowbit/reports';
import { readPageScript } from '@lowbit/reports/files';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { type Browser, type BrowserContextOptions, chromium, type Page } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { chromiumPath } from '../scripts/chromium.ts';
import { folderWith } from './command.ts';
import {
  erring,
  fleet,
  fullMachine,
  hostileText,
  manyRows,
  modelRows,
  optimizerRows,
  recipeRows,
  row,
  source,
} from './fixtures.ts';

const panelOf = (page: Page, title: string) =>
  page.locator('.panel', { has: page.getByRole('heading', { name: title, exact: true }) });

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

  test('follows the error budget, and never shows a row past it in green', async () => {
    const page = await open([source('A', recipeRows())]);
    const shown = () => page.locator('h1, .answer h3, .verdict b').allInnerTexts();
    const naming = (method: string) =>
      Array.from({ length: 3 }, () => expect.stringContaining(method));
    const oneBit = page.locator('#rows tr', { hasText: 'one-bit' });
    expect(await shown()).toEqual(naming('int8'));
    expect(await oneBit.innerText()).toContain('past budget');
    expect(await oneBit.locator('.gain, .ok').count()).toBe(0);
    expect(await panelOf(page, 'Speed').innerText()).toContain('one-bit †');
    await page.getByLabel('Error budget').fill('200');
    expect(await shown()).toEqual(naming('one-bit'));
    expect(await oneBit.locator('.gain').count()).toBe(1);
    await page.getByLabel('Error budget').fill('-1');
    expect(await page.locator('#budget').innerText()).toContain('0 or more');
    await page.getByLabel('Error budget').fill('');
    expect(await shown()).toEqual(naming('int8'));
  });

  test('crowns neither of two machines that share no shape, in either order', async () => {
    const sources = [1, 2].map((n) => source(`M${n}`, [row('gemm/f32', n, { params: { n } })]));
    const pages = [await open(sources), await open(sources.toReversed())];
    const [one, other] = await Promise.all(
      pages.map((page) => page.locator('h1, .warnings, #answer, .verdict').allInnerTexts()),
    );
    expect(one.slice(0, 2)).toEqual([
      'The machines share no shape, and were not compared',
      expect.stringContaining('not compared: M1; M2'),
    ]);
    expect(other).toEqual(one);
  });

  test('charts the bytes of every optimizer of a size, weights included', async () => {
    const page = await open([source('A', optimizerRows())]);
    const texts = await panelOf(page, 'Bytes').locator('svg text').allTextContents();
    expect(texts.filter((text) => !text.endsWith('KiB'))).toEqual([
      ...['ternary †', 'smmf †', 'lpmm-adamw', 'flash-adamw', 'adamw-8bit', 'adamw-f32'],
    ]);
    expect(texts).toContain('48 KiB');
  });

  test.each([5, 30])('names each of %i close dots and a bf16 peer, at any width', async (count) => {
    const rows = Array.from({ length: count }, (_, i) => erring(`gemm/int${i}`, 100 + i, 0.01));
    const peer = erring('gemm/f32', 300, 0.003, { backend: 'peer:torch', arithmetic: 'bf16' });
    const page = await open([source('A', [...rows, peer])]);
    const panel = panelOf(page, 'Error against speed');
    expect(await panel.innerText()).toContain('torch: bf16');
    for (const width of [1280, 390]) {
      await page.setViewportSize({ width, height: 800 });
      const layout = () =>
        panel.locator('.plot').evaluate((plot) => {
          const boxesOf = (selector: string) =>
            [...plot.querySelectorAll(selector)].map((part) => part.getBoundingClientRect());
          const labels = boxesOf('text[fill="#151a23"]');
          const all = [...labels, ...boxesOf('path[fill="#4272f0"]')];
          const edge = plot.getBoundingClientRect();
          const clear = labels.filter(
            (a) =>
              a.left >= edge.left &&
              a.right <= edge.right &&
              all.every(
                (b) =>
                  a === b ||
                  a.right <= b.left ||
                  b.right <= a.left ||
                  a.bottom <= b.top ||
                  b.bottom <= a.top,
              ),
          );
          return [clear.length, all.length];
        });
      await expect.poll(layout, { timeout: 20_000 }).toEqual([count + 1, 2 * count + 1]);
    }
  });

  test('pins the names of a table, shows all of it on a wide screen, and drops empty columns', async () => {
    const sources = [...fleet(), source('A', [...optimizerRows(), ...modelRows('cuda', 1)])];
    const page = await open(sources, { viewport: { width: 1920, height: 1000 } });
    const table = page.locator('#rows .scroll').first();
    expect(await table.evaluate((box) => box.scrollWidth - box.clientWidth)).toBe(0);
    await page.setViewportSize({ width: 390, height: 800 });
    await page.getByLabel('Filter rows').first().fill('psq board');
    expect(await table.locator('thead').innerText()).not.toMatch(/Tokens|Peak/);
    for (const box of [table, page.locator('#losses .scroll'), page.locator('#models .scroll')]) {
      await box.evaluate((element) => (element.scrollLeft = 10_000));
      const name = await box.locator('tbody td').first().boundingBox();
      expect(name?.x).toBeGreaterThanOrEqual(0);
      expect(name?.width).toBeLessThan(200);
    }
  });

  test('ranks like with like, and its cards and charts name one winner', async () => {
    const at = (n: number) => ({ params: { n }, ops: n });
    const page = await open([
      source('A', [
        ...[row('gemm/f32', 90, at(1)), row('gemm/int8', 30, at(1)), row('gemm/int4', 20, at(1))],
        ...[row('gemm/f32', 900, at(2)), row('gemm/int8', 300, at(2))],
        ...[row('graph/train-f32', 90), row('graph/tango', 60, { baseline: 'graph/train-f32' })],
        ...[row('graph/infer-f32', 30), row('graph/topgq', 10, { baseline: 'graph/infer-f32' })],
      ]),
    ]);
    const verdict = () => page.locator('.verdict b').innerText();
    const charted = [await verdict()];
    await page.getByRole('button', { name: 'graph' }).click();
    charted.push(await verdict());
    await page.getByLabel('Work', { exact: true }).selectOption('graph train');
    charted.push(await verdict());
    expect(charted).toEqual(['int4 using wasm', 'topgq using wasm', 'tango using wasm']);
    expect(await page.locator('.answer h3').allInnerTexts()).toEqual(charted);
    expect(await panelOf(page, 'Speed').innerText()).not.toMatch(/topgq|infer/);
  });

  test('draws one bar for each backend at the most threads, and labels one that had fewer', async () => {
    const page = await open([
      source('A', [
        row('gemm/f32', 100, { threads: 2 }),
        row('gemm/f32', 200),
        row('gemm/f32', 300, { backend: 'peer:torch', variant: 'mm', threads: 2 }),
        row('gemm/f32', 400, { backend: 'peer:torch', variant: 'linear' }),
        row('gemm/f32', 500, { backend: 'peer:tfjs-wasm' }),
      ]),
    ]);
    const texts = await panelOf(page, 'Speed').locator('svg text').allTextContents();
    expect(texts.sort()).toEqual(['100 ns', '300 ns', '500 ns, 1 thread', 'f32']);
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
