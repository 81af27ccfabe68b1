import { LowbitError, messageOf } from '@lowbit/core';
import { startDawn } from '@lowbit/webgpu/gpu';
import { accessSync, constants, statSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import type { Browser } from 'playwright-core';
import { serve } from './server.ts';

const commands = ['chromium', 'chromium-browser', 'google-chrome', 'chrome', 'microsoft-edge'];

/** Installers on these systems leave PATH alone. */
function installedApplications({
  ProgramFiles,
  LOCALAPPDATA,
  ...env
}: NodeJS.ProcessEnv): string[] {
  if (process.platform === 'darwin') {
    return ['Chromium', 'Google Chrome', 'Microsoft Edge'].map(
      (name) => `/Applications/${name}.app/Contents/MacOS/${name}`,
    );
  }
  const programs = [
    'Google/Chrome/Application/chrome.exe',
    'Microsoft/Edge/Application/msedge.exe',
  ];
  return [ProgramFiles, env['ProgramFiles(x86)'], LOCALAPPDATA].flatMap((folder) =>
    folder ? programs.map((program) => join(folder, program)) : [],
  );
}

function isProgram(path: string): boolean {
  try {
    accessSync(path, constants.X_OK);
    return statSync(path).isFile();
  } catch {
    return false;
  }
}

/** The program that LOWBIT_BROWSER names, or else the first Chromium, Chrome or Edge there is. */
export function findChromium(env = process.env): string | undefined {
  const folders = (env.PATH ?? '').split(delimiter).filter(Boolean);
  const onPath = (command: string) => folders.map((folder) => join(folder, command));
  const candidates = env.LOWBIT_BROWSER
    ? [env.LOWBIT_BROWSER, ...onPath(env.LOWBIT_BROWSER)]
    : [...commands.flatMap(onPath), ...installedApplications(env)];
  return candidates.find(isProgram);
}

const flags = [
  '--enable-unsafe-webgpu',
  // Gives the adapter's full name, and timestamps that are not rounded.
  '--enable-webgpu-developer-features',
  // Without these, a headless browser uses no GPU.
  '--enable-gpu',
  ...(process.platform === 'linux' ? ['--enable-features=Vulkan', '--disable-vulkan-surface'] : []),
];

/** Only a secure page may ask for an adapter, so one is served for that. */
async function adapterOf(browser: Browser) {
  const site = await serve(new Map([['index.html', () => Promise.resolve(new Uint8Array())]]));
  try {
    const page = await browser.newPage();
    await page.goto(site.url);
    const names = await page.evaluate(async () => {
      const adapter = await navigator.gpu.requestAdapter({ powerPreference: 'high-performance' });
      if (!adapter) return undefined;
      const { vendor, architecture, device, description } = adapter.info;
      return { vendor, architecture, device, description };
    });
    await page.close();
    return names;
  } finally {
    await site.close();
  }
}

/** Starts a headless browser, or throws an `unavailable` error that says what to install. */
export async function launchChromium(): Promise<Browser> {
  const executablePath = findChromium();
  if (!executablePath) {
    const named = process.env.LOWBIT_BROWSER;
    throw new LowbitError(
      'unavailable',
      named
        ? `LOWBIT_BROWSER is ${JSON.stringify(named)}, which is not a program`
        : 'no browser was found: install Chromium, Chrome or Edge, or set LOWBIT_BROWSER to its path',
    );
  }
  const { chromium } = await import('playwright-core').catch((cause: unknown) => {
    const message = '--browser needs the optional package: run `npm install playwright-core`';
    throw new LowbitError('unavailable', message, { cause });
  });
  // The caller saves its results on a signal, and then closes the browser.
  const signals = { handleSIGINT: false, handleSIGTERM: false };
  const launch = (disabled: string) => {
    const args = [...flags, `--disable-dawn-features=${disabled}`];
    return chromium.launch({ executablePath, args, ...signals }).catch((cause: unknown) => {
      const [reason] = messageOf(cause).split('\n');
      throw new LowbitError('unavailable', `${executablePath} did not start: ${reason}`, { cause });
    });
  };
  return startDawn(launch, adapterOf, (browser) => browser.close());
}
