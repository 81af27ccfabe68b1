import { execFileSync, spawnSync } from 'node:child_process';
import {
  existsSync,
  mkdirSync,
  readFileSync,
  realpathSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { describe, expect, it } from 'vitest';
import { compareVersions, readElf } from '../src/bundle/elf.ts';
import { layOutPackages } from '../src/bundle/packages.ts';
import { workspace } from './lowbit.ts';

const { folder, lowbit } = workspace();
const isInstalled = (program: string) => spawnSync(program, ['--version']).status === 0;

describe('the packages of a bundle', () => {
  function install(root: string, tree: Record<string, string[]>) {
    for (const [path, needs] of Object.entries(tree)) {
      mkdirSync(join(folder, root, path), { recursive: true });
      const dependencies = Object.fromEntries(needs.map((name) => [name, '*']));
      writeFileSync(join(folder, root, path, 'package.json'), JSON.stringify({ dependencies }));
    }
  }
  function layoutOf(root: string, path = '') {
    const base = realpathSync(join(folder, root));
    const placed = [...layOutPackages(join(base, path))];
    return Object.fromEntries(placed.map(([to, from]) => [to, relative(base, from)]));
  }

  it('keep two versions of one apart, through a cycle, and leave out the rest', () => {
    install('nested', {
      'node_modules/lowbit': ['a', 'b'],
      'node_modules/a': ['b', 'events'],
      'node_modules/a/node_modules/b': ['a'],
      'node_modules/b': [],
      'node_modules/events': ['b'],
      'node_modules/unused': [],
    });
    expect(layoutOf('nested', 'node_modules/lowbit')).toEqual({
      'node_modules/a': 'node_modules/a',
      'node_modules/b': 'node_modules/b',
      'node_modules/a/node_modules/b': 'node_modules/a/node_modules/b',
      'node_modules/events': 'node_modules/events',
    });
  });

  it("are found through pnpm's links", () => {
    install('linked', { '': ['a'], 'store/a/node_modules/a': ['b'], 'store/b/node_modules/b': [] });
    for (const [link, name] of [
      ['node_modules/a', 'a'],
      ['store/a/node_modules/b', 'b'],
    ]) {
      const path = join(folder, 'linked', link);
      mkdirSync(dirname(path), { recursive: true });
      symlinkSync(join(folder, 'linked/store', name, 'node_modules', name), path, 'junction');
    }
    expect(layoutOf('linked')).toEqual({
      'node_modules/a': 'store/a/node_modules/a',
      'node_modules/b': 'store/b/node_modules/b',
    });
  });

  it('must all be there', () => {
    install('broken', { '': ['absent'] });
    expect(() => layoutOf('broken')).toThrow('the package absent is missing');
  });
});

describe.skipIf(process.platform !== 'linux' || !isInstalled('readelf'))('an ELF file', () => {
  it('needs what readelf says', () => {
    const said = execFileSync('readelf', ['-dV', '/bin/sh'], { encoding: 'utf8' });
    const all = (pattern: RegExp) => [...said.matchAll(pattern)].map(([, found]) => found);
    expect(readElf(readFileSync('/bin/sh'))).toEqual({
      machine: process.arch,
      libraries: all(/\(NEEDED\).*\[(.*)\]/g),
      glibc: all(/Name: GLIBC_([\d.]+)/g)
        .sort(compareVersions)
        .at(-1),
    });
    expect(['2.28', '2.3.4', '2.4'].sort(compareVersions)).toEqual(['2.3.4', '2.4', '2.28']);
  });

  it('is not read from text, or when cut short', () => {
    expect(readElf(Buffer.from('#!/bin/sh\n'))).toBeUndefined();
    expect(readElf(readFileSync('/bin/sh').subarray(0, 1000))).toBeUndefined();
  });
});

describe.skipIf(process.platform !== 'linux' || !isInstalled('xz'))('lowbit bundle', () => {
  it("leaves a stranger's file as it is", async () => {
    writeFileSync(join(folder, 'notes.tar.xz'), 'notes');
    execFileSync('tar', ['-cJf', 'other.tar.xz', 'notes.tar.xz'], { cwd: folder });
    for (const name of ['notes.tar.xz', 'other.tar.xz']) {
      const before = readFileSync(join(folder, name));
      expect(await lowbit(`bundle --out ${name}`)).toMatchObject({
        code: 2,
        stderr: `lowbit: ${name} exists and is not a bundle; remove it, or give another --out\n`,
      });
      expect(readFileSync(join(folder, name))).toEqual(before);
    }
  });

  const otherCpu = process.arch === 'x64' ? 'arm64' : 'x64';
  it.each([
    ['--out a.zip', {}, 2, 'must end in .tar.xz'],
    ['--out a.tar.xz --target win32-x64', {}, 2, 'linux-x64, linux-arm64'],
    ['--out a.tar.xz', { PATH: folder }, 3, 'needs GNU tar'],
    [
      `--out a.tar.xz --target linux-${otherCpu}`,
      { LOWBIT_BUNDLE_NODE: process.execPath },
      3,
      `is not made for linux-${otherCpu}`,
    ],
  ])('refuses %s with %j', async (words, variables, code, cause) => {
    const ended = await lowbit(`bundle ${words}`, variables);
    expect(ended).toMatchObject({ code, stdout: '', stderr: expect.stringContaining(cause) });
    expect(ended.stderr.trim().split('\n')).toHaveLength(1);
    expect(existsSync(join(folder, 'a.tar.xz'))).toBe(false);
  });
});
