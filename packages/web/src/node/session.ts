import { packageRoot } from '@lowbit/benchmarks/locations';
import type { Channel, Progress } from '@lowbit/benchmarks/workers/protocol';
import { join } from 'node:path';
import type { Browser } from 'playwright-core';
import type { Bridge } from '../bridge.ts';
import { launchChromium } from './chromium.ts';
import { folderRoutes, type Routes, serve } from './server.ts';

export const siteFolder = join(packageRoot, 'dist', 'web');

export interface Session {
  /** The browser's name and version. */
  runtime: string;
  connect(): Channel;
  close(): Promise<void>;
}

/** A worker in a page of its own, which has its own process. */
function pageChannel(browser: Browser, url: string): Channel {
  let report: ((progress: Progress) => void) | undefined;
  const created = browser.newPage();
  const loaded = created.then(async (page) => {
    await page.exposeFunction('reportProgress', (progress: Progress) => report?.(progress));
    await page.goto(url, { timeout: 0 });
    return page;
  });
  return {
    async send(message, onProgress) {
      report = onProgress;
      const page = await loaded;
      return page.evaluate((sent) => (globalThis as unknown as Bridge).send(sent), message);
    },
    // A page that has crashed, or whose browser has, is closed already.
    close: () => created.then((page) => page.close()).catch(() => undefined),
  };
}

/** Starts a browser, and a server for the built site and for `extraRoutes`. */
export async function openSession(extraRoutes: Routes = new Map()): Promise<Session> {
  const site = await serve(new Map([...(await folderRoutes(siteFolder)), ...extraRoutes]));
  try {
    const browser = await launchChromium();
    return {
      runtime: `Chromium ${browser.version().split('.')[0]}`,
      connect: () => pageChannel(browser, `${site.url}bridge.html`),
      close: () => browser.close().finally(() => site.close()),
    };
  } catch (error) {
    await site.close();
    throw error;
  }
}
