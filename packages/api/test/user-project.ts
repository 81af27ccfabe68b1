// Empty projects outside the checkout, on a machine with one package manager and no compiler.
import { execFile } from 'node:child_process';
import {
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { delimiter, join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { toolsFolder } from '../../../backends/cuda/src/toolchain.ts';

const tool = (folder: string, path: string) => join(toolsFolder, folder, 'node_modules', path);

const npmIn = (folder: string) => ({
  npm: tool(folder, 'npm/bin/npm-cli.js'),
  npx: tool(folder, 'npm/bin/npx-cli.js'),
});

/** The programs of each package manager, as .ci/setup installs them. */
export const managers: Record<string, Record<string, string>> = {
  'npm 11': npmIn('npm11'),
  'npm 12': { ...npmIn('npm12'), node: tool('node24', `node-linux-${process.arch}/bin/node`) },
  pnpm: { pnpm: tool('pnpm', `@pnpm/exe.linux-${process.arch}/pnpm`) },
  Bun: { bun: tool('bun', `@oven/bun-linux-${process.arch.replace('arm64', 'aarch64')}/bin/bun`) },
};

export const hasManagers = Object.values(managers).flatMap(Object.values).every(existsSync);

/** Fills a folder with these programs, and all of the machine's but its compilers. */
function fillPath(bin: string, programs: Record<string, string>): void {
  const links = new Map(Object.entries({ node: process.execPath, ...programs }));
  const folders = process.env.PATH.split(delimiter).filter(
    (folder) => existsSync(folder) && !folder.includes('node_modules'),
  );
  for (const folder of folders) {
    for (const name of readdirSync(folder)) {
      const isCompiler = /cargo|rust|\+\+|gcc|clang|zig|^cc$/.test(name);
      if (!isCompiler && !links.has(name)) links.set(name, join(folder, name));
    }
  }
  mkdirSync(bin);
  for (const [name, program] of links) symlinkSync(program, join(bin, name));
}

const ownSettings = /^(npm_(?!config_(registry|cache|userconfig))|LOWBIT_|INIT_CWD)/;
const userEnv = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !ownSettings.test(name)),
);

/** Sends a package manager to `registry`, with none of this machine's settings or caches. */
function onlyFrom(registry: string, home: string) {
  const xdg = ['CACHE', 'CONFIG', 'DATA', 'STATE'].map((kind) => [`XDG_${kind}_HOME`, home]);
  mkdirSync(home, { recursive: true });
  writeFileSync(join(home, '.npmrc'), `registry=${registry}\naudit=false\nupdate-notifier=false\n`);
  return {
    ...Object.fromEntries(xdg),
    HOME: home,
    npm_config_userconfig: join(home, '.npmrc'),
    npm_config_cache: join(home, 'npm'),
    npm_config_registry: registry,
    pnpm_config_registry: registry,
    pnpm_config_update_notifier: 'false',
  };
}

/** Without `registry`, packages come from the machine's own. */
export function userProject(scratch: string, manager: string, registry?: string) {
  const name = manager.replace(' ', '');
  const bin = join(scratch, `bin-${name}`);
  if (!existsSync(bin)) fillPath(bin, managers[manager]);
  const cwd = mkdtempSync(join(scratch, `${name}-`));
  // At once: files that have reached the disk can take 30 times as long to remove.
  onTestFinished(() => rmSync(cwd, { recursive: true }));
  writeFileSync(join(cwd, 'package.json'), '{ "type": "module", "private": true }');
  const cache = join(cwd, 'cache');
  const env = {
    ...userEnv,
    ...(registry
      ? onlyFrom(registry, join(scratch, `home-${name}`))
      : { npm_config_prefer_offline: 'true' }),
    PATH: bin,
    LOWBIT_CACHE_DIR: cache,
    LOWBIT_PROCESSES: '1',
  };

  /** Runs a line of the shell, which must succeed. The registry answers from this process meanwhile. */
  async function run(line: string) {
    const { error, stdout, stderr } = await new Promise<Record<string, string>>((resolve) =>
      execFile('/bin/sh', ['-c', line], { cwd, env }, (error, stdout, stderr) =>
        resolve({ error: error && String(error.code ?? error.signal), stdout, stderr }),
      ),
    );
    expect(error, `${line}\n${stdout}\n${stderr}`).toBeNull();
    return { stdout, stderr };
  }

  return { cwd, cache, run, lowbit: (words: string) => run(`node_modules/.bin/lowbit ${words}`) };
}

export type UserProject = ReturnType<typeof userProject>;
