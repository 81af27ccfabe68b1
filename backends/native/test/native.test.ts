import { buildNative, native } from '@lowbit/native';
import { appendFileSync, cpSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { afterEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { testCpuBackend } from '../../cpu-kernels/test/backend-suite.ts';
import { bundle, conformInChild, root, run } from '../../cpu-kernels/test/support.ts';
import { hashSources } from '../../cpu-kernels/src/index.ts';
import { loadAddon } from '../src/addon.ts';
import { addonName } from '../src/locations.ts';
import { levels } from './built-levels.ts';

afterEach(() => vi.unstubAllEnvs());

describe.skipIf(levels.length === 0)('the built addon (npm run build:native)', () => {
  test.each(levels)('%s conforms on a sample, alike on one thread and on three', async (level) => {
    const env = { LOWBIT_NATIVE_LEVEL: level };
    expect(await conformInChild({ backend: 'native', name: level, env, sample: true })).toBe(level);
  });

  testCpuBackend(native);

  test('it has no modelled level', () => expect(loadAddon().modelledLevels).toBe(''));

  test('a level that this CPU lacks is refused', async () => {
    vi.stubEnv('LOWBIT_NATIVE_LEVEL', 'sve');
    await expect(native.open({})).rejects.toThrow(`runs only ${levels.join(', ')}`);
  });

  test('more memory than the machine has is an error that the device survives', async () => {
    const driver = await native.open({ threads: 1 });
    onTestFinished(() => driver.close());
    // Two of these leave room for a small buffer, whatever the size of the memory.
    const twoFifths = 4 * Math.ceil(driver.info.maxTensorBytes / 10);
    const fill = () => [1, 2, 3].map(() => driver.alloc(twoFifths));
    expect(fill).toThrow(expect.objectContaining({ code: 'out-of-memory' }));
    expect(driver.alloc(4)).toBeGreaterThan(0);
  });
});

test('an installed package explains an addon that is missing, stale or damaged', async () => {
  const installed = mkdtempSync(join(tmpdir(), 'lowbit-native-'));
  onTestFinished(() => rmSync(installed, { recursive: true }));
  const filter = (path: string) => !['build', 'target'].includes(basename(path));
  for (const crate of ['backends/native', 'backends/cpu-kernels']) {
    cpSync(join(root, crate), join(installed, crate), { recursive: true, filter });
  }
  const source = `import { openNative } from './backends/native/src/open.ts';
    try { openNative({}) } catch (error) { console.log(error.code, error.message) }`;
  const program = join(installed, 'dist', 'lib', 'open.mjs');
  cpSync(await bundle('native', 'open', source), program);
  const env = { LOWBIT_CACHE_DIR: installed, LOWBIT_NATIVE_ADDON: '' };
  const expectRefusal = async (reason: string) =>
    expect(await run([process.execPath, program], env)).toMatch(
      new RegExp(`^unavailable .*${reason}.*lowbit build native.*\n$`),
    );

  await expectRefusal('has not been built');
  const released = join(installed, 'dist', 'assets', 'native');
  mkdirSync(released, { recursive: true });
  writeFileSync(join(released, addonName), hashSources(join(installed, 'backends/native')));
  await expectRefusal('did not load');
  appendFileSync(join(installed, 'backends/cpu-kernels/rust/lib.rs'), '\n');
  await expectRefusal('other sources');
});

test('building without Rust says how to get it', async () => {
  vi.stubEnv('PATH', '');
  await expect(buildNative()).rejects.toThrow(/cargo was not found; install Rust/);
});
