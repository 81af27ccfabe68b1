import { spawnSync } from 'node:child_process';
import * as fs from 'node:fs';
import { rename } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, afterEach, describe, expect, it, vi } from 'vitest';
import { claimFolder } from '../src/claim.ts';
import { checkNotInput, writeFileAtomic } from '../src/files.ts';

vi.mock('node:fs/promises', async (original) => {
  const real = await original();
  return { ...real, rename: vi.fn(real.rename) };
});

const root = fs.mkdtempSync(join(tmpdir(), 'lowbit-overwriting-'));
afterAll(() => fs.rmSync(root, { recursive: true }));
afterEach(() => vi.restoreAllMocks());

describe('a claim on a folder', () => {
  it('keeps a second run out until it is released', async () => {
    const folder = join(root, 'held');
    const release = await claimFolder(folder);
    await expect(claimFolder(folder)).rejects.toThrow(/another run is writing to/);
    await release();
    await (
      await claimFolder(folder)
    )();
    expect(fs.readdirSync(folder)).toEqual([]);
  });

  it('is never given to two runs that start together', async () => {
    const tries = await Promise.allSettled([1, 2, 3].map(() => claimFolder(join(root, 'race'))));
    const won = tries.filter(({ status }) => status === 'fulfilled');
    expect(won.length).toBeLessThanOrEqual(1);
    for (const { value } of won) await value();
  });

  it('is cleared when its process has died, or another host has stopped renewing it', async () => {
    const folder = join(root, 'stale');
    const release = await claimFolder(folder);
    const [name] = fs.readdirSync(folder);
    await release();
    const deadPid = spawnSync(process.execPath, ['--version']).pid;
    fs.writeFileSync(join(folder, name.replace(`-${process.pid}-`, `-${deadPid}-`)), '');
    const remote = join(folder, '.running-abc-1-x');
    fs.writeFileSync(remote, '');
    await expect(claimFolder(folder)).rejects.toThrow(remote);
    fs.utimesSync(remote, 0, 0);
    await (
      await claimFolder(folder)
    )();
    expect(fs.readdirSync(folder)).toEqual([]);
  });
});

it('knows an input under another name', async () => {
  const [input, link, other] = ['input', 'link', 'other'].map((name) => join(root, name));
  for (const path of [input, other]) fs.writeFileSync(path, 'data');
  fs.linkSync(input, link);
  for (const output of [input, link, join(root, '.', 'input')])
    await expect(checkNotInput(output, [other, input])).rejects.toThrow(/it is the input/);
  await expect(checkNotInput(other, [input, undefined])).resolves.toBeUndefined();
  await expect(checkNotInput(join(root, 'new'), [join(root, 'absent')])).resolves.toBeUndefined();
});

it('tries a rename again on Windows while the file is held open', async () => {
  vi.spyOn(process, 'platform', 'get').mockReturnValue('win32');
  const busy = Object.assign(new Error('held'), { code: 'EPERM' });
  rename.mockRejectedValueOnce(busy).mockRejectedValueOnce(busy);
  await writeFileAtomic(join(root, 'scanned'), 'new');
  expect(fs.readFileSync(join(root, 'scanned'), 'utf8')).toBe('new');
});
