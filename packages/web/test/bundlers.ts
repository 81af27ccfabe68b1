// Builds and starts the app in bundlers-app with each bundler, as docs/bundlers.md says to.
import { packageRoot } from '@lowbit/benchmarks/locations';
import { build as esbuild } from 'esbuild';
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, onTestFinished, vi } from 'vitest';
import { tools } from '../../../backends/cpu-kernels/test/support.ts';
import { findCurrentAddon, addonName } from '../../../backends/native/src/locations.ts';
import { isolationHeaders } from '../src/isolation.ts';
import { folderRoutes, serve } from '../src/node/server.ts';

const bundlers = join(tools, 'bundlers');
const inBundlers = (path: string) => join(bundlers, 'node_modules', path);
export const hasBundlers = existsSync(join(bundlers, '.installed'));
export const addon = findCurrentAddon();

/** The app has the package alone, so the optional ones are missing, as they are for most users. */
export function createApp(): string {
  // Next.js looks for itself and React in the folders above the app.
  const root = mkdtempSync(join(hasBundlers ? bundlers : tmpdir(), 'lowbit-app-'));
  onTestFinished(() => rmSync(root, { recursive: true }));
  cpSync(join(import.meta.dirname, 'bundlers-app'), root, { recursive: true });
  writeFileSync(join(root, 'package.json'), '{ "private": true }');
  const installed = join(root, 'node_modules/lowbit');
  for (const path of ['package.json', 'dist/lib', 'dist/assets/wasm']) {
    cpSync(join(packageRoot, path), join(installed, path), { recursive: true });
  }
  if (addon) cpSync(addon, join(installed, 'dist/assets/native', addonName));
  return root;
}

const nodeOptions = (root: string) => ({
  cwd: root,
  env: {
    ...process.env,
    NODE_ENV: 'production',
    NEXT_TELEMETRY_DISABLED: '1',
    LOWBIT_CACHE_DIR: join(root, 'cache'),
  },
});

export function runNode(root: string, ...args: string[]) {
  return promisify(execFile)(process.execPath, args, nodeOptions(root));
}

/** Serves the app's `dist` folder, and gives its address. */
export async function serveBuild(root: string, type = 'text/javascript'): Promise<string> {
  const routes = await folderRoutes(join(root, 'dist'));
  const page = Buffer.from(`<!doctype html><script type="${type}" src="js/main.js"></script>`);
  if (!routes.has('index.html')) routes.set('index.html', async () => page);
  const site = await serve(routes);
  onTestFinished(() => site.close());
  return site.url;
}

export async function buildWithEsbuild(root: string, settings: object): Promise<void> {
  const common = { absWorkingDir: root, bundle: true, minify: true, logLevel: 'silent' } as const;
  const { warnings } = await esbuild({ ...common, ...settings });
  expect(warnings).toEqual([]);
}

export async function buildWithWebpack(root: string, settings: object): Promise<void> {
  const webpack = createRequire(import.meta.url)(inBundlers('webpack'));
  // Its minifier would take most of this suite's time, and the warnings about size are advice.
  const quick = { optimization: { minimize: false }, performance: false };
  const stats = await promisify(webpack)({
    context: root,
    mode: 'production',
    ...quick,
    ...settings,
  });
  expect(stats.toJson('errors-warnings')).toMatchObject({ errors: [], warnings: [] });
}

const importVite = (version: 7 | 8) =>
  version === 7 ? import(inBundlers('vite/dist/node/index.js')) : import('vite');

export async function buildWithVite(root: string, version: 7 | 8): Promise<void> {
  const { build, createLogger } = await importVite(version);
  const customLogger = createLogger('silent');
  const warn = vi.spyOn(customLogger, 'warn');
  await build({ root, base: './', configFile: false, customLogger });
  expect(warn.mock.calls).toEqual([]);
}

export async function startVite(root: string, version: 7 | 8, settings = {}): Promise<string> {
  const { createServer } = await importVite(version);
  const server = await createServer({
    root,
    configFile: false,
    logLevel: 'silent',
    server: { host: '127.0.0.1', port: 0, headers: isolationHeaders },
    ...settings,
  });
  onTestFinished(() => server.close());
  await server.listen();
  return server.resolvedUrls.local[0];
}

export async function startNext(root: string, settings: object): Promise<string> {
  const headers = Object.entries(isolationHeaders).map(([key, value]) => ({ key, value }));
  const config = { turbopack: { root: bundlers }, experimental: { cpus: 1 }, ...settings };
  writeFileSync(
    join(root, 'next.config.mjs'),
    `export default {
      ...${JSON.stringify(config)},
      headers: () => [{ source: '/:path*', headers: ${JSON.stringify(headers)} }],
    };`,
  );
  const next = inBundlers('next/dist/bin/next');
  await runNode(root, next, 'build');
  const args = [next, 'start', '--hostname', '127.0.0.1', '--port', '0'];
  const server = spawn(process.execPath, args, nodeOptions(root));
  const closed = once(server, 'close');
  onTestFinished(async () => {
    server.kill('SIGKILL');
    await closed;
  });
  return new Promise((resolve, reject) => {
    let output = '';
    const read = (chunk: Buffer) => {
      output += chunk;
      const url = /http:\/\/127\.0\.0\.1:\d+(?=\s)/.exec(output)?.[0];
      if (url) resolve(url);
    };
    server.stdout.on('data', read);
    server.stderr.on('data', read);
    server.on('close', () => reject(new Error(`next start ended: ${output}`)));
  });
}
