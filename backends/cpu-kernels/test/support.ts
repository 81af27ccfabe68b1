// What the tests of both CPU backends share.
import type { ConformanceReport } from '@lowbit/conformance';
import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { expect } from 'vitest';

export const root = fileURLToPath(new URL('../../..', import.meta.url));
export const tools = process.env.LOWBIT_TOOLS ?? join(homedir(), '.cache', 'lowbit-tools');

export function isInstalled(program: string): boolean {
  return (process.env.PATH ?? '').split(delimiter).some((path) => existsSync(join(path, program)));
}

/** Runs a command in the repository's root, and gives its standard output. */
export async function run([program, ...args]: string[], env: NodeJS.ProcessEnv = {}) {
  const options = {
    cwd: root,
    env: { ...process.env, ...env },
    maxBuffer: 2 ** 26,
    timeout: 850_000,
  };
  return (await promisify(execFile)(program, args, options)).stdout;
}

export function runScript(script: string, ...args: string[]): Promise<string> {
  return run([process.execPath, '--import', 'tsx', script, ...args]);
}

/**
 * Bundles `source` for any Node, and gives the file. It lies in the backend's `build` folder, from
 * where the backend finds its assets and crate as it does from `src`.
 */
export async function bundle(backend: string, name: string, source: string): Promise<string> {
  const outfile = join(root, 'backends', backend, 'build', `${name}.mjs`);
  await build({
    stdin: { contents: source, resolveDir: root },
    outfile,
    bundle: true,
    format: 'esm',
    platform: 'node',
  });
  return outfile;
}

export function expectConformant({ results }: ConformanceReport): void {
  expect(results.filter(({ status }) => status !== 'passed')).toEqual([]);
  expect(results.length).toBeGreaterThan(0);
}

export interface ChildConformance {
  backend: 'wasm' | 'native';
  /** Names the bundle, so that tests can run side by side. */
  name: string;
  /** The command that starts Node. */
  node?: string[];
  env?: NodeJS.ProcessEnv;
  /** Runs only the backend in that Node, and the reference in this one, for a slow emulator. */
  emulated?: boolean;
  /** Runs only some cases of each op. */
  sample?: boolean;
}

/** Expects conformance, with the same bits on one thread and on three. Gives the variant. */
export async function conformInChild(options: ChildConformance): Promise<string> {
  const { backend, name, node = [process.execPath], env, emulated, sample } = options;
  const imports = `
    import { runConformance } from '@lowbit/conformance';
    import { sampleFilter } from '@lowbit/conformance/sample';
    import { Device } from '@lowbit/core';
    import { ${backend} } from '@lowbit/${backend}';
    import { remote, serve } from './backends/cpu-kernels/test/remote.ts';
    import { twins } from './backends/cpu-kernels/test/twins.ts';`;
  const program = (suffix: string, code: string) => bundle(backend, name + suffix, imports + code);
  let tested = `twins(${backend})`;
  if (emulated) {
    const server = await program('-server', `serve(await ${tested}.open({ threads: 3 }));`);
    tested = `remote(${JSON.stringify([...node, server])})`;
  }
  const suite = await program(
    '',
    `const device = await Device.open(${tested}, { threads: 3 });
    const filter = ${sample ? 'sampleFilter(16)' : 'undefined'};
    const report = await runConformance(device, { filter });
    console.log(JSON.stringify({ variant: device.info.variant, ...report }));
    await device.close();`,
  );
  const output = await run([...(emulated ? [process.execPath] : node), suite], env);
  const report = JSON.parse(output) as ConformanceReport & { variant: string };
  expectConformant(report);
  return report.variant;
}
