import { existsSync, readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import {
  type ChildConformance,
  conformInChild,
  isInstalled,
  root,
  runScript,
  tools,
} from '../../cpu-kernels/test/support.ts';
import { variants } from '../scripts/sources.ts';

const node24 = join(tools, 'node24', 'node_modules', `node-linux-${process.arch}`, 'bin', 'node');

function testEngines(options: Omit<ChildConformance, 'backend'>): void {
  test('conform on this Node', async () => {
    expect(variants).toContain(await conformInChild({ backend: 'wasm', ...options }));
  });

  test.skipIf(!existsSync(node24))('conform on Node 24, with relaxed SIMD', async () => {
    const variant = await conformInChild({ backend: 'wasm', node: [node24], ...options });
    expect(variant).toBe('relaxed-simd');
  });
}

describe('the committed modules', () => testEngines({ name: 'committed' }));

describe.skipIf(!isInstalled('cargo'))('modules built from the sources', () => {
  const folder = join(root, 'backends', 'wasm', 'build', 'rebuilt');
  const env = { LOWBIT_WASM_MODULES: folder };
  beforeAll(() => runScript('backends/wasm/scripts/build.ts', '--out', folder).then(() => {}));

  // The committed modules carry the hash of the same sources, and have run every case.
  testEngines({ name: 'rebuilt', env, sample: true });

  test.each(variants)('%s holds no path of this machine', (variant) => {
    const module = readFileSync(join(folder, `${variant}.wasm`));
    expect([root, `${homedir()}/`].filter((path) => module.includes(path))).toEqual([]);
  });
});
