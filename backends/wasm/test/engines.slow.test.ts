import { existsSync, readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import {
  conformInChild,
  isInstalled,
  root,
  runScript,
  tools,
} from '../../cpu-kernels/test/support.ts';
import { variants } from '../scripts/sources.ts';

const node24 = join(tools, 'node24', 'node_modules', `node-linux-${process.arch}`, 'bin', 'node');

function testNode24(name: string, env: NodeJS.ProcessEnv): void {
  test.skipIf(!existsSync(node24))('conform on Node 24, with relaxed SIMD', async () => {
    const variant = await conformInChild({ backend: 'wasm', name, node: [node24], env });
    expect(variant).toBe('relaxed-simd');
  });
}

describe('the committed modules', () => testNode24('committed', {}));

describe.skipIf(!isInstalled('cargo'))('modules built from the sources', () => {
  const folder = join(root, 'backends', 'wasm', 'build', 'rebuilt');
  const env = { LOWBIT_WASM_MODULES: folder };
  beforeAll(() => runScript('backends/wasm/scripts/build.ts', '--out', folder).then(() => {}));

  test('conform on this Node', async () => {
    const variant = await conformInChild({ backend: 'wasm', name: 'rebuilt', env });
    expect(variants).toContain(variant);
  });

  testNode24('rebuilt', env);

  test.each(variants)('%s holds no path of this machine', (variant) => {
    const module = readFileSync(join(folder, `${variant}.wasm`));
    expect([root, `${homedir()}/`].filter((path) => module.includes(path))).toEqual([]);
  });
});
