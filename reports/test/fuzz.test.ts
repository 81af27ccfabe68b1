import { compare } from '@lowbit/reports';
import { parseResults } from '@lowbit/reports/parse';
import fc from 'fast-check';
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { damagedJson, damagedText, fuzz } from '../../packages/io/test/fuzz.ts';
import { renderers } from '../src/formats/render.ts';
import { renderPage } from '../src/html/document.ts';

const sample = readFileSync(new URL('version-1.json', import.meta.url), 'utf8');
const whole = { name: 'whole.json', results: parseResults(sample, 'whole.json') };
const formats = {
  ...renderers,
  html: (report: Parameters<typeof renderPage>[0]) => renderPage(report, ''),
};

test('a results file is refused, or shows in every format with no NaN', async () => {
  await fuzz(
    fc.oneof(damagedJson(JSON.parse(sample) as object), damagedText(sample)),
    150,
    (text) => parseResults(text, 'a.json'),
    async (results, text) => {
      const source = { name: 'a.json', results };
      for (const report of [compare([source]), compare([whole, source])]) {
        for (const render of Object.values(formats)) {
          const faults = /NaN|Infinity|∞|undefined|\[object|native code/.exec(await render(report));
          if (!text.includes('NaN'))
            expect(
              faults?.input.slice(Math.max(0, faults.index - 80), faults.index + 40),
            ).toBeUndefined();
        }
      }
    },
  );
});
