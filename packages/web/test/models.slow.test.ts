import { packageRoot } from '@lowbit/benchmarks/locations';
import { loadModel, loadTokenizer } from '@lowbit/models';
import { generate } from '@lowbit/tasks/generate/generate';
import { cpSync, mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { build, createLogger } from 'vite';
import { expect, onTestFinished, test, vi } from 'vitest';
import { startHub } from '../../models/test/mock-hub.ts';
import { scratch, tinyConfigs, writeTinyModel } from '../../models/test/tiny-models.ts';
import { testDevice } from '../../select/test/test-device.ts';
import { findChromium, launchChromium } from '../src/node/chromium.ts';
import { folderRoutes, serve } from '../src/node/server.ts';

const [device, root] = [await testDevice(), scratch()()];

test.skipIf(!findChromium())(
  'a page generates from a URL, the hub, and its own cache',
  async () => {
    cpSync(join(import.meta.dirname, 'models-app'), root, { recursive: true });
    mkdirSync(join(root, 'node_modules'));
    symlinkSync(packageRoot, join(root, 'node_modules/lowbit'), 'junction');
    const folder = await writeTinyModel(device, join(root, 'public/tiny'), tinyConfigs.llama);
    const pair = [await loadModel(device, folder), await loadTokenizer(folder)] as const;
    const { ids } = await generate(...pair, 'Hi', { tokens: 8, temperature: 0 });

    const customLogger = createLogger('silent');
    const warn = vi.spyOn(customLogger, 'warn');
    await build({ root, base: './', configFile: false, customLogger });
    expect(warn.mock.calls).toEqual([]);
    const site = await serve(await folderRoutes(join(root, 'dist')));
    onTestFinished(() => site.close());
    const hub = await startHub({ 'org/tiny': folder });
    const browser = await launchChromium();
    onTestFinished(() => browser.close());
    const page = await browser.newPage();
    await page.goto(site.url, { timeout: 0 });
    const answer = (...args: unknown[]) => page.evaluate(`answer(...${JSON.stringify(args)})`);
    const options = { endpoint: hub.endpoint };

    expect(await answer('./tiny')).toEqual(ids);
    await expect(answer('./other')).rejects.toThrow(/other has no config.json/);
    hub.faults.cuts = 99;
    await expect(answer('org/tiny', options)).rejects.toThrow(/model.safetensors was cut/);
    hub.faults.cuts = 0;
    expect(await answer('org/tiny', options)).toEqual(ids);
    hub.close();
    expect(await answer('org/tiny', options)).toEqual(ids);
  },
);
