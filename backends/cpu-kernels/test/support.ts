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
  const options = { cwd: root, env: { ...process.env, ...env }, maxBuffer: 2 ** 26, timeout: 850_000 };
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
    external: ['write-file-atomic'],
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
  threads?: number[];
  /** Runs only every so manyth case. */
  stride?: number;
}

/** Expects conformance, and the same bits at each thread count, in another Node. Gives the variant. */
export async function conformInChild(options: ChildConformance): Promise<string> {
  const { backend, name, node = [process.execPath], env, threads = [1, 3], stride = 1 } = options;
  const source = `
    import { runConformance } from '@lowbit/conformance';
    import { Device } from '@lowbit/core';
    import { ${backend} as backend } from '@lowbit/${backend}';
    const reports = [];
    for (const threads of ${JSON.stringify(threads)}) {
      const device = await Device.open(backend, { threads });
      let seen = 0;
      const report = await runConformance(device, { filter: () => seen++ % ${stride} === 0 });
      reports.push({ variant: device.info.variant, ...report });
      await device.close();
    }
    console.log(JSON.stringify(reports));`;
  const output = await run([...node, await bundle(backend, name, source)], env);
  const reports = JSON.parse(output) as (ConformanceReport & { variant: string })[];
  for (const report of reports) {
    expectConformant(report);
    expect(report.results).toEqual(reports[0].results);
  }
  return reports[0].variant;
}
