// The Node that a bundle runs on: the running one if it can travel, or else the same release's
// official binary, as npm's node-linux-* packages hold it.
import { messageOf } from '@lowbit/core';
import { cacheDirectory } from '@lowbit/core/environment';
import { type Cpu, oldestGlibc } from '@lowbit/cuda/prebuild';
import { toolsFolder } from '@lowbit/cuda/toolchain';
import { accessing } from '@lowbit/io/files';
import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, readFile, realpath, rename, rm } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { compareVersions, readElf } from './elf.ts';
import { isUnavailable, type Part, type Request, unavailable } from './part.ts';

/** Those of glibc and of GCC's runtime. A distribution's own Node needs many more. */
const commonLibrary = /^(ld-linux|lib(c|m|dl|rt|pthread|atomic|gcc_s|stdc\+\+)\.so)/;

const licencePaths = ['LICENSE', 'share/doc/nodejs/LICENSE', 'share/doc/node/LICENSE'];

async function nodeAt(program: string, cpu: Cpu): Promise<Part & { glibc: string }> {
  if (!existsSync(program)) throw unavailable(`${program} does not exist`);
  const bytes = await accessing('read', program, () => readFile(program));
  const elf = readElf(bytes);
  if (elf?.machine !== cpu || !elf.glibc) {
    throw unavailable(`${program} is not made for linux-${cpu} with glibc`);
  }
  const rare = elf.libraries.find((name) => !commonLibrary.test(name));
  if (rare) throw unavailable(`${program} needs ${rare}, which another machine may lack`);
  const prefix = join(await realpath(program), '..', '..');
  const licence = licencePaths.map((path) => join(prefix, path)).find(existsSync);
  if (!licence) throw unavailable(`Node's LICENSE is not in ${prefix}`);
  // A binary for another CPU cannot be asked, but it holds the address of its own sources.
  const at = bytes.indexOf('/node-v');
  const version = /^\/node-(v[\d.]*\d)/.exec(bytes.toString('latin1', at, at + 24))?.[1];
  const files = { 'node/bin/node': program, 'node/LICENSE': licence };
  return { name: 'node', detail: version ?? 'of an unknown version', glibc: elf.glibc, files };
}

async function installFromNpm(name: string, folder: string): Promise<void> {
  const draft = await accessing('write', folder, async () => {
    await mkdir(join(folder, '..'), { recursive: true });
    return mkdtemp(`${folder}-`);
  });
  // --force takes a package for another CPU.
  const flags = ['--force', '--ignore-scripts', '--no-save', '--no-audit', '--fetch-retries=0'];
  const install = ['install', ...flags, '--prefix', draft, `${name}@${process.versions.node}`];
  try {
    await promisify(execFile)('npm', install, { cwd: draft });
    await rm(folder, { recursive: true, force: true });
    await rename(join(draft, 'node_modules', name), folder);
  } catch (error) {
    const { stderr = '', code } = error as { stderr?: string; code?: unknown };
    const cause = /^npm (?:error|ERR!) code (.*)/m.exec(stderr)?.[1] ?? messageOf(error);
    throw unavailable(
      code === 'ENOENT' ? 'npm was not found' : `npm could not fetch ${name} (${cause})`,
    );
  } finally {
    await rm(draft, { recursive: true, force: true });
  }
}

export async function nodePart({ cpu, onNote }: Request): Promise<Part> {
  const chosen = process.env.LOWBIT_BUNDLE_NODE;
  if (chosen) return nodeAt(resolve(chosen), cpu);

  const name = `node-linux-${cpu}`;
  const fetched = join(cacheDirectory(), 'bundle', `${name}-${process.versions.node}`);
  const inTools = join(toolsFolder, `node-${cpu}`, 'node_modules', name);
  let needsNewGlibc: Part | undefined;
  for (const program of [process.execPath, join(fetched, 'bin/node'), join(inTools, 'bin/node')]) {
    const part = await nodeAt(program, cpu).catch((error) => {
      if (!isUnavailable(error)) throw error;
    });
    if (part && compareVersions(part.glibc, oldestGlibc) <= 0) return part;
    needsNewGlibc ??= part ?? undefined;
  }
  try {
    if (!existsSync(join(fetched, 'bin/node'))) {
      onNote(`Fetching ${name} ${process.versions.node} from npm; this happens once.`);
      await installFromNpm(name, fetched);
    }
    return await nodeAt(join(fetched, 'bin/node'), cpu);
  } catch (error) {
    if (needsNewGlibc) return needsNewGlibc;
    if (!isUnavailable(error)) throw error;
    throw unavailable(
      `no Node for linux-${cpu} is at hand: ${error.message}; unpack one from nodejs.org, and ` +
        'set LOWBIT_BUNDLE_NODE to its bin/node',
    );
  }
}
