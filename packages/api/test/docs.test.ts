import { execFile } from 'node:child_process';
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, describe, expect, it } from 'vitest';

const root = fileURLToPath(new URL('../../..', import.meta.url));
const pages = [
  'README.md',
  ...readdirSync(join(root, 'docs'), { recursive: true, encoding: 'utf8' }).map((name) =>
    join('docs', name),
  ),
].filter((page) => page.endsWith('.md'));
const textOf = (page) => readFileSync(join(root, page), 'utf8');

const project = mkdtempSync(join(tmpdir(), 'lowbit-docs-'));
mkdirSync(join(project, 'node_modules'));
symlinkSync(root, join(project, 'node_modules', 'lowbit'), 'junction');
afterAll(() => rmSync(project, { recursive: true }));

const anchorsOf = (page) =>
  [...textOf(page).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
    title
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );

describe.each(pages)('%s', (page) => {
  for (const [index, [, code]] of [...textOf(page).matchAll(/^```js\n(.*?)^```/gms)].entries()) {
    it(`runs sample ${index + 1}`, async () => {
      writeFileSync(join(project, 'sample.mjs'), code);
      const env = { ...process.env, LOWBIT_CACHE_DIR: join(project, 'cache') };
      const { stdout, stderr } = await promisify(execFile)(process.execPath, ['sample.mjs'], {
        cwd: project,
        env,
      });
      expect(stdout + stderr).not.toMatch(/NaN|undefined|Error/);
    });
  }

  it('links only to what exists', () => {
    const broken = [...textOf(page).matchAll(/\]\((?!https?:)([^)# ]*)#?([^) ]*)\)/g)].filter(
      ([, file, anchor]) => {
        const target = file ? join(dirname(page), file) : page;
        return !existsSync(join(root, target)) || (anchor && !anchorsOf(target).includes(anchor));
      },
    );
    expect(broken.map(([link]) => link)).toEqual([]);
  });
});
