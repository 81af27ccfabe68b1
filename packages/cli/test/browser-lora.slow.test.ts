// The example as a user runs it: with lowbit installed beside it, bundled by Vite, in Chromium.
import { findChromium, launchChromium } from '@lowbit/web/node/chromium';
import { folderRoutes, serve } from '@lowbit/web/node/server';
import { cpSync, mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'vite';
import { expect, it, onTestFinished } from 'vitest';
import { inRepository, workspace } from './lowbit.ts';
import { numbers, writeSmallModels } from './small-models.ts';

const { folder } = workspace();

it.skipIf(!findChromium())(
  'fine-tunes a LoRA in a tab, and then generates what it learned',
  async () => {
    cpSync(inRepository('examples/browser-lora'), folder, { recursive: true });
    mkdirSync(join(folder, 'node_modules'));
    symlinkSync(inRepository(''), join(folder, 'node_modules/lowbit'), 'junction');
    await writeSmallModels(join(folder, 'public'));
    await build({ root: folder, base: './', logLevel: 'error' });
    const site = await serve(await folderRoutes(join(folder, 'dist')));
    onTestFinished(() => site.close());
    const browser = await launchChromium();
    onTestFinished(() => browser.close());

    const tab = await browser.newPage();
    await tab.goto(site.url);
    const text = `${numbers.join(' ')} `.repeat(8);
    const fields = {
      model: `${site.url}llama`,
      text,
      steps: '60',
      lr: '0.01',
      prompt: 'one two three',
    };
    for (const [name, value] of Object.entries(fields)) await tab.fill(`[name=${name}]`, value);
    await tab.click('button');
    await tab.waitForSelector('button:enabled', { timeout: 300_000 });
    expect(await tab.textContent('#status')).toMatch(/^Done on/);
    const learned = 'four five six seven eight one two';
    expect(await tab.textContent('#before')).not.toContain(learned);
    expect(await tab.textContent('#after')).toContain(learned);
  },
);
