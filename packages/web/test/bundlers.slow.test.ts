// One app under every bundler: it works with the documented line, and without it lowbit names it.
import { cpSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import type { Browser, Page } from 'playwright-core';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { findChromium, launchChromium } from '../src/node/chromium.ts';
import {
  addon,
  buildWithEsbuild,
  buildWithVite,
  buildWithWebpack,
  createApp,
  hasBundlers,
  runNode,
  serveBuild,
  startNext,
  startVite,
} from './bundlers.ts';

const product = [5, -5, -5, 25];
const wasm = { backend: 'wasm', threads: 2, product };
const native = { backend: 'native', threads: 2, product };
const onServer = { wasm, native, auto: native };
const inPage = {
  wasm,
  webgpu: { backend: 'webgpu', product },
  auto: { backend: expect.stringMatching(/^(wasm|webgpu)$/), product },
};

const manual = readFileSync(join(import.meta.dirname, '../../../docs/bundlers.md'), 'utf8');

function expectAdvice(message: unknown, line: string): void {
  expect(message).toContain(line);
  expect(manual).toContain(line);
}

const wasmFolder = 'node_modules/lowbit/dist/assets/wasm';
const copyWasm = (root: string, to: string) =>
  cpSync(join(root, wasmFolder), join(root, to), { recursive: true });
const esbuildPage = { entryPoints: ['main.js'], outdir: 'dist/js', format: 'esm' };

interface Setup {
  name: string;
  isInstalled?: boolean;
  /** Builds into `dist`, or gives the address of a page that it serves. */
  start(root: string): Promise<string> | Promise<void>;
  /** The line that this setup lacks. */
  lacks?: string;
}

const pages: Setup[] = [
  {
    name: 'esbuild',
    async start(root) {
      await buildWithEsbuild(root, esbuildPage);
      copyWasm(root, 'dist/assets/wasm');
      return serveBuild(root, 'module');
    },
  },
  {
    name: 'esbuild, without the files',
    start: (root) => buildWithEsbuild(root, esbuildPage).then(() => serveBuild(root, 'module')),
    lacks: wasmFolder,
  },
  {
    name: 'esbuild, in its default format',
    start: (root) => buildWithEsbuild(root, { ...esbuildPage, format: undefined }),
    lacks: '--format=esm',
  },
  {
    name: 'webpack',
    isInstalled: hasBundlers,
    start: (root) =>
      buildWithWebpack(root, { entry: './main.js', output: { path: join(root, 'dist/js') } }),
  },
  { name: 'Vite 8, built', start: (root) => buildWithVite(root, 8) },
  { name: 'Vite 8, in development', start: (root) => startVite(root, 8) },
  { name: 'Vite 7, built', isInstalled: hasBundlers, start: (root) => buildWithVite(root, 7) },
  {
    name: 'Vite 7, in development',
    isInstalled: hasBundlers,
    start: (root) => startVite(root, 7, { optimizeDeps: { exclude: ['lowbit'] } }),
  },
  {
    name: 'Vite 7, in development, with no settings',
    isInstalled: hasBundlers,
    start: (root) => startVite(root, 7),
    lacks: "optimizeDeps: { exclude: ['lowbit'] }",
  },
];

const esbuildServer = (root: string, settings: object) =>
  buildWithEsbuild(root, {
    entryPoints: ['server.js'],
    outfile: 'dist/server.js',
    platform: 'node',
    ...settings,
  });

const webpackServer = (root: string, settings: object) =>
  buildWithWebpack(root, {
    entry: './server.js',
    target: 'node',
    output: { path: join(root, 'dist'), filename: 'server.js' },
    ...settings,
  });

describe.skipIf(!findChromium())('in a browser', () => {
  let browser: Browser;
  beforeAll(async () => void (browser = await launchChromium()));
  afterAll(() => browser.close());

  async function visit(url: string): Promise<Page> {
    const page = await browser.newPage();
    onTestFinished(() => page.close());
    await page.goto(url, { timeout: 0 });
    await page.waitForFunction('!!globalThis.multiply', undefined, { timeout: 120_000 });
    return page;
  }

  const expectPageRuns = async (page: Page) =>
    expect(await page.evaluate("multiply(['wasm', 'webgpu', 'auto'])")).toMatchObject(inPage);

  for (const { name, isInstalled = true, start, lacks } of pages) {
    test.skipIf(!isInstalled)(name, async () => {
      const root = createApp();
      const page = await visit((await start(root)) ?? (await serveBuild(root)));
      if (!lacks) return expectPageRuns(page);
      expectAdvice((await page.evaluate<{ wasm: string }>("multiply(['wasm'])")).wasm, lacks);
    });
  }

  test('wasmFile mends a page whose files are elsewhere, after auto has failed there', async () => {
    const root = createApp();
    await buildWithEsbuild(root, { ...esbuildPage, format: undefined });
    copyWasm(root, 'dist/static');
    const page = await visit(await serveBuild(root));
    await page.evaluate("multiply(['auto'])");
    expect(await page.evaluate('localStorage.length')).toBe(0);
    const fromUrl = '{ wasmFile: (name) => `static/${name}`, wasmMaxBytes: 2 ** 26 }';
    expect(await page.evaluate(`multiply(['auto', 'wasm'], ${fromUrl})`)).toMatchObject({
      auto: inPage.auto,
      wasm,
    });
    const fromBytes = '{ wasmFile: async (name) => (await fetch(`static/${name}`)).arrayBuffer() }';
    expect(await page.evaluate(`multiply(['wasm'], ${fromBytes})`)).toEqual({ wasm });
  });

  test.skipIf(!hasBundlers || !addon)('Next.js: a client page and a route', async () => {
    const url = await startNext(createApp(), { serverExternalPackages: ['lowbit'] });
    await expectPageRuns(await visit(url));
    const body = JSON.stringify(Object.keys(onServer));
    const response = await fetch(`${url}/multiply`, { method: 'POST', body });
    expect(await response.json()).toEqual(onServer);
  });
});

describe.skipIf(!addon)('in Node', () => {
  const webpackLine = "externals: /^lowbit($|\\/)/, externalsType: 'node-commonjs'";
  const servers: Setup[] = [
    { name: 'esbuild', start: (root) => esbuildServer(root, { external: ['lowbit'] }) },
    {
      name: 'esbuild, with lowbit in an ES module',
      start: (root) => esbuildServer(root, { format: 'esm' }),
      lacks: '--external:lowbit',
    },
    {
      name: 'webpack',
      isInstalled: hasBundlers,
      start: (root) =>
        webpackServer(root, { externals: /^lowbit($|\/)/, externalsType: 'node-commonjs' }),
    },
    {
      name: 'webpack, with lowbit in the bundle',
      isInstalled: hasBundlers,
      start: (root) => webpackServer(root, {}),
      lacks: webpackLine,
    },
  ];

  for (const { name, isInstalled = true, start, lacks } of servers) {
    test.skipIf(!isInstalled)(name, async () => {
      const root = createApp();
      await start(root);
      // A bundle is deployed without the packages that are in it.
      if (lacks) rmSync(join(root, 'node_modules'), { recursive: true });
      const { stdout, stderr } = await runNode(root, 'dist/server.js', ...Object.keys(onServer));
      const outcome = JSON.parse(stdout);
      if (!lacks) return expect(outcome).toEqual(onServer);
      expectAdvice(outcome.native, lacks);
      // Where the bundler has copied the .wasm files, auto opens wasm and prints a notice.
      expectAdvice(outcome.auto.backend === 'wasm' ? stderr : outcome.auto, lacks);
    });
  }

  test('esbuild, with lowbit in a CommonJS bundle', async () => {
    const root = createApp();
    await esbuildServer(root, { minify: false });
    await expect(runNode(root, 'dist/server.js')).rejects.toThrow(
      /lowbit cannot find its files: keep .*--external:lowbit/,
    );
  });
});
