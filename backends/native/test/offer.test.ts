// What `npm start` does about the native backend, in a copy that has no addon and with a mock cargo.
import { buildSync } from 'esbuild';
import { spawnSync } from 'node:child_process';
import { cpSync, existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { addonName } from '../src/locations.ts';

const root = fileURLToPath(new URL('../../..', import.meta.url));

describe.skipIf(process.platform === 'win32')('before npm start', () => {
  let copy: string;

  beforeAll(() => {
    copy = mkdtempSync(join(tmpdir(), 'lowbit-start-'));
    for (const crate of ['native', 'cpu-kernels']) {
      for (const name of ['Cargo.toml', 'Cargo.lock', 'rust']) {
        const path = join('backends', crate, name);
        cpSync(join(root, path), join(copy, path), { recursive: true });
      }
    }
    const entryPoints = [join(root, 'scripts/offer-native.ts')];
    const outfile = join(copy, 'dist/lib/offer.mjs');
    buildSync({ entryPoints, outfile, bundle: true, format: 'esm', platform: 'node' });
  });

  afterAll(() => rmSync(copy, { recursive: true }));

  /** Gives the lines that it prints. `build` is what cargo does, if there is one. */
  function offer(build?: string): string[] {
    rmSync(join(copy, 'cargo'), { force: true });
    const cargo = `#!/bin/sh\nPATH=/usr/bin:/bin\n[ "$1" = build ] || exit 0\n${build}\n`;
    if (build) writeFileSync(join(copy, 'cargo'), cargo, { mode: 0o755 });
    const env = { PATH: copy, LOWBIT_CACHE_DIR: join(copy, 'cache') };
    const options = { cwd: copy, env, encoding: 'utf8' } as const;
    const { status, stdout, stderr } = spawnSync(process.execPath, ['dist/lib/offer.mjs'], options);
    expect({ status, stdout }, stderr).toEqual({ status: 0, stdout: '' });
    return stderr.split('\n').filter(Boolean);
  }

  it('one line says what Rust would bring', () => {
    expect(offer()).toEqual([expect.stringMatching(/times as fast as wasm: install Rust/)]);
  });

  it('a failed build is one line with its cause', () => {
    const [, ...after] = offer(
      "printf 'Compiling\\nerror: linker `cc` not found\\n' >&2; exit 101",
    );
    expect(after).toEqual([expect.stringContaining('"linker `cc` not found"')]);
  });

  it('the addon is built once', () => {
    const build = `mkdir -p "$5/release"
      for kind in so dylib; do echo "$LOWBIT_SOURCE_HASH" >"$5/release/liblowbit_native.$kind"; done`;
    expect(offer(build)).toEqual([expect.stringContaining('Building the native backend')]);
    expect(existsSync(join(copy, 'backends/native/build', addonName))).toBe(true);
    expect(offer('exit 1')).toEqual([]);
  });
});
