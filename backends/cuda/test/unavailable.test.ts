import { Device } from '@lowbit/core';
import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, beforeEach, describe, expect, it, vi } from 'vitest';
import { findAddon } from '../src/addon.ts';
import { buildCuda, cuda } from '../src/index.ts';
import { runLowbit } from './run.ts';

describe.skipIf(process.platform !== 'linux')('without a driver or an addon', () => {
  let cache: string;

  beforeEach(() => {
    cache = mkdtempSync(join(tmpdir(), 'lowbit-cuda-'));
    vi.stubEnv('LOWBIT_CACHE_DIR', cache);
    vi.stubEnv('LOWBIT_CUDA_DRIVER', join(cache, 'libcuda.so.1'));
  });

  afterEach(() => {
    vi.unstubAllEnvs();
    rmSync(cache, { recursive: true });
  });

  it('names the driver first', async () => {
    await expect(Device.open(cuda)).rejects.toMatchObject({
      code: 'unavailable',
      message: expect.stringMatching(/^no usable NVIDIA driver was found .* install one/),
    });
  });

  it.each(['verify', 'bench'])(
    'exits with 3 from lowbit %s, and says what to do',
    async (command) => {
      const out = command === 'bench' ? ['--out', join(cache, 'results')] : [];
      const { status, stderr } = await runLowbit([command, '--backend', 'cuda', ...out], {});
      expect(stderr).toMatch(/no usable NVIDIA driver was found .* install one/);
      expect(status).toBe(3);
    },
  );

  it('says how to build the addon once there is a driver', async ({ skip }) => {
    skip(findAddon() !== undefined, 'this checkout holds a packed addon');
    // Any library that loads will do: only the addon could tell that it is no driver.
    vi.stubEnv('LOWBIT_CUDA_DRIVER', 'libm.so.6');
    await expect(Device.open(cuda)).rejects.toThrow(/has not been built; run "lowbit build cuda"/);
  });

  it('says that a compiler is missing, and leaves nothing behind', async () => {
    vi.stubEnv('CXX', join(cache, 'c++'));
    await expect(buildCuda()).rejects.toThrow(/was not found; install g\+\+/);
    expect(readdirSync(join(cache, 'cuda'))).toEqual([]);
  });
});
