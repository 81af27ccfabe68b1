// Writes a .tar.xz with the system's tar and xz. Both formats can be joined end to end, so each part
// is compressed alone and kept: Node takes a minute the first time, and no time after that.
import { badInput } from '@lowbit/core';
import { cacheDirectory } from '@lowbit/core/environment';
import { accessing, writeFileAtomic } from '@lowbit/io/files';
import { spawn, spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { closeSync, openSync } from 'node:fs';
import { cp, mkdir, mkdtemp, readFile, rm, stat, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buffer, text } from 'node:stream/consumers';
import { type Part, type Request, unavailable } from './part.ts';

const manifestName = 'bundle.json';

export const topFolder = ({ cpu }: Request) => `lowbit-linux-${cpu}`;

/** These would add options of the user's own. */
const environment = () => ({ ...process.env, TAR_OPTIONS: '', XZ_OPT: '', XZ_DEFAULTS: '' });

export function checkArchivers(): void {
  const versionOf = (program: string) => String(spawnSync(program, ['--version']).stdout);
  if (!versionOf('tar').includes('GNU tar'))
    throw unavailable('a bundle needs GNU tar: install it');
  if (!versionOf('xz').includes('XZ Utils'))
    throw unavailable('a bundle needs xz: install xz-utils');
}

async function pipeThrough(program: string, args: string[], input?: Uint8Array): Promise<Buffer> {
  const child = spawn(program, args, { env: environment() });
  // If it stops reading, its exit status says why.
  child.stdin.on('error', () => undefined).end(input);
  const [output, errors, [status, signal]] = await Promise.all([
    buffer(child.stdout),
    text(child.stderr),
    once(child, 'close'),
  ]);
  if (status !== 0) throw unavailable(`${program} failed: ${errors.split('\n')[0] || signal}`);
  return output;
}

/** Throws if `path` holds anything but a bundle, whose first entry is its manifest. */
export async function checkReplaceable(path: string): Promise<void> {
  if (!(await stat(path).catch(() => undefined))) return;
  const file = await accessing('read', path, async () => openSync(path, 'r'));
  const limits = { maxBuffer: 512, env: environment() };
  const { stdout } = spawnSync('xz', ['-dc'], { ...limits, stdio: [file, 'pipe', 'ignore'] });
  closeSync(file);
  const [top, name] = stdout.toString('latin1', 0, 100).split('\0')[0].split('/');
  if (!top.startsWith('lowbit-linux-') || name !== manifestName) {
    throw badInput(`${path} exists and is not a bundle; remove it, or give another --out`);
  }
}

/** The same files always give the same bytes. With blocks of one record, the end is two records. */
const tarFlags = [
  ...['--create', '--file=-', '--format=gnu', '--blocking-factor=1', '--sort=name'],
  ...['--owner=0', '--group=0', '--numeric-owner', '--mode=a+rX,u+w,go-w,a-st'],
  '--mtime=2020-01-01T00:00:00Z',
];
const tarEndBytes = 1024;

/** The entries of `paths`, which `fill` puts in the folder that it is given, without an end. */
async function tarEntries(top: string, paths: string[], fill: (folder: string) => Promise<void>) {
  const stage = await accessing('write', tmpdir(), () => mkdtemp(join(tmpdir(), 'lowbit-bundle-')));
  try {
    await accessing('write', stage, async () => {
      await mkdir(join(stage, top));
      await fill(join(stage, top));
    });
    const members = paths.map((path) => join(top, path));
    const tar = await pipeThrough('tar', [...tarFlags, '--directory', stage, ...members]);
    return tar.subarray(0, -tarEndBytes);
  } finally {
    await rm(stage, { recursive: true, force: true });
  }
}

function compress(bytes: Uint8Array, filters: string[] = []): Promise<Buffer> {
  return pipeThrough('xz', ['--threads=0', ...filters, '--lzma2=preset=6', '--stdout'], bytes);
}

const digestOf = (bytes: Uint8Array) => createHash('sha256').update(bytes).digest();

/** The cache holds the last of each part: a digest of its input, one of its stream, and the stream. */
async function compressPart({ name, files, glibc }: Part, request: Request): Promise<Buffer> {
  const top = topFolder(request);
  const entries = await tarEntries(top, ['.'], async (folder) => {
    for (const [path, source] of Object.entries(files)) {
      await cp(source, join(folder, path), { recursive: true, dereference: true });
    }
  });
  const cachePath = join(cacheDirectory(), 'bundle', `${top}-${name}.bin`);
  const key = digestOf(entries);
  const cached = await readFile(cachePath).catch(() => Buffer.alloc(0));
  const kept = cached.subarray(2 * key.length);
  if (cached.equals(Buffer.concat([key, digestOf(kept), kept]))) return kept;

  request.onNote(`Compressing ${name}.`);
  // The filter for Arm's code is too new for the xz of JetPack 5 and 6.
  const stream = await compress(entries, glibc && request.cpu === 'x64' ? ['--x86'] : []);
  // A cache that cannot be written only costs time.
  await writeFileAtomic(cachePath, [key, digestOf(stream), stream]).catch(() => undefined);
  return stream;
}

/** Follows links to itself, and otherwise needs nothing on the PATH. */
const launcher = `#!/bin/sh
self=$0
if [ -L "$self" ]; then self=$(command -p readlink -f -- "$self" || readlink -f -- "$self"); fi
case $self in /*) ;; *) self=./$self ;; esac
exec "\${self%/*}/node/bin/node" "\${self%/*}/dist/lib/cli.js" "$@"
`;

/** The pieces of the archive, to be written end to end. */
export async function packArchive(manifest: object, parts: Part[], request: Request) {
  const head = await tarEntries(topFolder(request), [manifestName, 'lowbit'], async (folder) => {
    await writeFile(join(folder, manifestName), `${JSON.stringify(manifest, null, 2)}\n`);
    await writeFile(join(folder, 'lowbit'), launcher, { mode: 0o755 });
  });
  const streams = [await compress(head)];
  for (const part of parts) streams.push(await compressPart(part, request));
  return [...streams, await compress(new Uint8Array(tarEndBytes))];
}
