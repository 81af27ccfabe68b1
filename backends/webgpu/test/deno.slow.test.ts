// A second implementation: wgpu and naga in place of Dawn and Tint, on lavapipe in place of SwiftShader.
import { allCases } from '@lowbit/conformance/ops/index';
import { ofEachOp, sizeOf, spread } from '@lowbit/conformance/sample';
import { opNames } from '@lowbit/core';
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { expect, test } from 'vitest';

const tools = process.env.LOWBIT_TOOLS ?? join(homedir(), '.cache', 'lowbit-tools');
const [deno, lavapipe] = [join(tools, 'deno/deno'), join(tools, 'lavapipe/icd.json')];
const built = (name: string) =>
  JSON.stringify(new URL(`../../../dist/lib/${name}`, import.meta.url));

const small = allCases().filter((item) => sizeOf(item) <= 20_000);
const sample = [
  ...ofEachOp(
    small.filter(({ nonFinite }) => !nonFinite),
    2,
  ),
  ...ofEachOp(
    small.filter(({ nonFinite }) => nonFinite),
    1,
  ),
  ...spread(
    small.filter(({ name }) => name.startsWith('prepack ')),
    2,
  ),
].map(({ name }) => name);

const program = `
  import { cast, openDevice } from ${built('index.js')};
  import { runConformance } from ${built('backend.js')};
  const sample = ${JSON.stringify(sample)};
  const device = await openDevice('webgpu');
  const filter = (name) => /^(driver|peak) /.test(name) || sample.includes(name);
  const { results } = await runConformance(device, { filter });
  const start = performance.now();
  const deviceNs = await device.timeNs(() => (cast(device.zeros([4096]), 'f16'), device.zeros([4])));
  const wallNs = 1e6 * (performance.now() - start);
  console.log(JSON.stringify({ info: device.info, results, deviceNs, wallNs }));
  await device.close();`;

test.skipIf(!existsSync(deno) || !existsSync(lavapipe))(
  'Deno runs every kernel on lavapipe',
  () => {
    const drivers = { VK_ICD_FILENAMES: lavapipe, VK_DRIVER_FILES: lavapipe };
    const flags = ['--allow-all', '--no-config', '--no-lock', '--no-remote', '--unstable-webgpu'];
    const { status, stdout, stderr } = spawnSync(deno, ['run', ...flags, '-'], {
      input: program,
      encoding: 'utf8',
      timeout: 900_000,
      env: { ...process.env, ...drivers, DENO_WEBGPU_BACKEND: 'vulkan', DENO_NO_UPDATE_CHECK: '1' },
    });
    expect(status, stderr).toBe(0);
    const { info, results, deviceNs, wallNs } = JSON.parse(stdout);
    expect(info).toMatchObject({ kind: 'software', name: expect.stringContaining('llvmpipe') });
    expect(results.filter(({ status }) => status !== 'passed')).toEqual([]);
    const names = results.map(({ name }) => name);
    expect(names).toEqual(expect.arrayContaining(sample));
    expect(opNames.filter((op) => !names.some((name) => name.startsWith(`${op} `)))).toEqual([]);
    expect(deviceNs).toBeGreaterThan(0);
    expect(deviceNs).toBeLessThanOrEqual(wallNs);
  },
);
