// Bundles, run as on a machine that has nothing: no Node on the PATH, no network and a new home.
import { cacheDirectory } from '@lowbit/core/environment';
import { compare, type Results } from '@lowbit/reports';
import { readSources } from '@lowbit/reports/files';
import { execFile, execFileSync, spawnSync } from 'node:child_process';
import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { hasTools } from '../../../backends/cuda/scripts/tools.ts';
import { modulesFor } from '../../../backends/cuda/src/sources.ts';
import { buildStandInLibrary } from '../../../backends/cuda/test/stand-in/build.ts';
import { hasAdapter } from '../../../backends/webgpu/test/adapter.ts';
import type { Bundle } from '../src/bundle/index.ts';
import { inRepository, workspace } from './lowbit.ts';
import { writeTrainingData } from './training-data.ts';

const { folder, lowbit } = workspace();
const isRoot = process.getuid?.() === 0;
const succeeds = (program: string, ...args: string[]) => spawnSync(program, args).status === 0;
const offline = ['--net', ...(isRoot ? [] : ['--map-root-user'])];
const canBundle =
  hasTools &&
  process.arch === 'x64' &&
  succeeds('cargo', '-V') &&
  succeeds('unshare', ...offline, 'true');

/** A folder to be the whole PATH, with only these programs. */
function pathWith(name: string, ...programs: string[]): string {
  const bin = join(folder, name);
  mkdirSync(bin);
  for (const program of programs) {
    const found = String(process.env.PATH)
      .split(delimiter)
      .map((path) => join(path, program))
      .find(existsSync);
    symlinkSync(found ?? program, join(bin, program));
  }
  return bin;
}

/** Gives what the command prints, and fails unless it succeeds. */
async function bare(program: string, words: string, variables: Record<string, string> = {}) {
  const env = {
    PATH: join(folder, 'nothing'),
    HOME: join(folder, 'home'),
    LOWBIT_PROCESSES: '1',
    LOWBIT_TIMEOUT_SECONDS: '600',
    ...variables,
  };
  const settings = Object.entries(env).map((entry) => entry.join('='));
  const args = [...offline, 'env', '-i', ...settings, program, ...words.split(' ')];
  const { error, stdout, stderr } = await new Promise<Record<string, unknown>>((resolve) =>
    execFile('unshare', args, { cwd: folder }, (error, stdout, stderr) =>
      resolve({ error, stdout, stderr }),
    ),
  );
  expect(error, `${stdout}\n${stderr}`).toBeNull();
  return stdout as string;
}

async function bundle(words: string): Promise<Bundle> {
  const { code, stdout, stderr } = await lowbit(`bundle ${words} --json`);
  expect(code, stderr).toBe(0);
  return JSON.parse(stdout);
}

function unpack({ path, folder: top }: Bundle, into: string): string {
  mkdirSync(join(folder, into));
  const { status, stderr } = spawnSync('tar', ['-xf', path, '-C', into], {
    cwd: folder,
    encoding: 'utf8',
  });
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  expect(readdirSync(join(folder, into))).toEqual([top]);
  return join(folder, into, top);
}

const namesOf = (parts: { name: string }[]) => parts.map(({ name }) => name);
const rowsIn = (out: string) =>
  (JSON.parse(readFileSync(join(folder, out, 'results.json'), 'utf8')) as Results).results;

/** By readelf, the newest glibc 2.N that Node or either addon needs. */
function newestGlibcIn(top: string): number {
  const addons = readdirSync(join(top, 'dist'), { recursive: true, encoding: 'utf8' }).filter(
    (name) => name.endsWith('.node'),
  );
  expect(addons).toHaveLength(2);
  const files = [join(top, 'node/bin/node'), ...addons.map((name) => join(top, 'dist', name))];
  const minors = files.flatMap((file) => {
    const needs = execFileSync('readelf', ['--version-info', file], {
      encoding: 'utf8',
      maxBuffer: 2 ** 26,
    });
    const found = [...needs.matchAll(/Name: GLIBC_2\.(\d+)/g)].map(([, minor]) => Number(minor));
    expect(found, file).not.toEqual([]);
    return found;
  });
  return Math.max(...minors);
}

const small = '--set m=64 --set n=64 --set k=64';

describe.skipIf(!canBundle)('the x64 bundle', () => {
  let made: Bundle;
  let top: string;
  let program: string;

  beforeAll(async () => {
    made = await bundle('--webgpu --out x64.tar.xz');
    top = unpack(made, 'a path with spaces');
    program = join(top, 'lowbit');
  });

  it('holds every part in under 40 MiB, for an old glibc', () => {
    expect(statSync(join(folder, made.path)).size).toBe(made.bytes);
    expect(made.bytes).toBeLessThan(40 * 2 ** 20);
    expect(namesOf(made.leftOut)).toEqual(['peers', 'browsers']);
    expect(made).toMatchObject(JSON.parse(readFileSync(join(top, 'bundle.json'), 'utf8')));
    expect(readFileSync(join(top, 'node/LICENSE'), 'utf8')).toContain('Node.js is licensed');
    const kernels = readdirSync(join(top, 'dist/assets/cuda/packed/sm_90-cuda12'));
    expect(kernels).toHaveLength(modulesFor({ arch: 90, generation: 12 }).length);
    expect(newestGlibcIn(top)).toBeLessThanOrEqual(28);
  });

  it('passes verify, through a chain of links', async () => {
    symlinkSync(join('a path with spaces', made.folder, 'lowbit'), join(folder, 'first link'));
    const bin = pathWith('links');
    symlinkSync('../first link', join(bin, 'lowbit'));
    const said = await bare('lowbit', 'verify --backend native', { PATH: bin });
    expect(said).toMatch(/^native .*: [1-9]\d+ passed, 0 failed/);
  });

  it('benches, reports, selects and trains', async () => {
    await bare(program, `bench gemm/int8 --backend native,wasm ${small} --out timed`);
    const timed = rowsIn('timed').filter(
      ({ workload, medianNs }) => workload === 'gemm/int8' && medianNs,
    );
    expect(timed.map(({ backend }) => backend).sort()).toEqual(['native', 'wasm']);
    await bare(program, 'report timed --out joined.html');
    expect(readFileSync(join(folder, 'joined.html'), 'utf8')).toContain('gemm/int8');
    expect(JSON.parse(await bare(program, 'select --json')).backend).toBe('native');
    writeTrainingData(folder);
    const trained = await bare(
      program,
      'train mlp --data table.csv --steps 150 --set width=72 --json',
    );
    expect(JSON.parse(trained).valAccuracy).toBeGreaterThan(0.9);
  });

  it("loads a user's TypeScript config", async () => {
    writeFileSync(join(folder, 'own.ts'), "import 'lowbit/bench';\nexport default {} as object;\n");
    expect(await bare(program, 'devices', { LOWBIT_CONFIG: 'own.ts' })).toMatch(/native +usable/);
  });

  it.skipIf(!hasAdapter).each(['cuda', 'webgpu'])(
    'rehearses the gpu suite on %s',
    async (backend) => {
      const standIn = await buildStandInLibrary();
      // The stand-in compiles kernels for the CPU.
      const variables =
        backend === 'cuda'
          ? {
              LOWBIT_CUDA_DRIVER: standIn,
              LOWBIT_NVRTC: standIn,
              PATH: pathWith('compiler', 'env', 'g++', 'as', 'ld'),
            }
          : { VK_ICD_FILENAMES: process.env.VK_ICD_FILENAMES ?? '' };
      const workloads = ['fqt/psq', 'attention/sage-vb', 'optimizer/adamw-8bit'];
      const suite = `--suite gpu --peers --memory 1MiB --budget 400 --backend ${backend}`;
      await bare(program, `bench ${workloads.join(' ')} ${suite} --out ${backend}`, variables);
      const rows = rowsIn(backend).filter((row) => row.backend === backend);
      expect(rows.map(({ workload }) => workload)).toEqual(expect.arrayContaining(workloads));
      const deviceKind = backend === 'cuda' ? 'emulated' : 'software';
      for (const row of rows) expect(row).toMatchObject({ status: 'ok', deviceKind });
    },
  );

  it('is made again byte for byte, over the old one', async () => {
    const before = readFileSync(join(folder, made.path));
    await bundle('--webgpu --out x64.tar.xz');
    expect(readFileSync(join(folder, made.path)).equals(before)).toBe(true);
  });

  /** Lays the bundle out as an installed release, and bundles that with no compiler at hand. */
  async function bundleInstalled(name: string, hasPlatformPackage: boolean): Promise<Bundle> {
    const modules = join(folder, `${name}-project`, 'node_modules');
    const [installed, binaries] = [join(modules, 'lowbit'), join(modules, '@lowbit/linux-x64')];
    cpSync(join(top, 'node_modules'), modules, { recursive: true });
    for (const path of ['package.json', 'dist', 'backends']) {
      cpSync(join(top, path), join(installed, path), { recursive: true });
    }
    for (const path of ['native', 'cuda/packed']) {
      const own = join(installed, 'dist/assets', path);
      if (hasPlatformPackage) cpSync(own, join(binaries, path), { recursive: true });
      rmSync(own, { recursive: true });
    }
    if (hasPlatformPackage) writeFileSync(join(binaries, 'package.json'), '{}');
    symlinkSync(installed, join(folder, `${name}-link`));
    const variables = {
      PATH: pathWith(`${name}-archivers`, 'tar', 'xz'),
      LOWBIT_CACHE_DIR: cacheDirectory(),
    };
    const words = `${name}-link/dist/lib/cli.js bundle --out ${name}.tar.xz --json`;
    return JSON.parse(await bare(process.execPath, words, variables));
  }

  it("is made from an installed release, with its platform package's addons and kernels", async () => {
    const whole = await bundleInstalled('whole', true);
    expect(namesOf(whole.leftOut)).toEqual(['webgpu', 'peers', 'browsers']);
    expect(whole.included).toEqual(made.included.filter(({ name }) => name !== 'webgpu'));
  });

  it('is made from an installed package with no compiler, and says what is left out', async () => {
    const plain = await bundleInstalled('plain', false);
    expect(plain.leftOut.slice(0, 3)).toEqual([
      { name: 'native', reason: expect.stringContaining('Rust was not found') },
      { name: 'cuda', reason: expect.stringContaining('c++ was not found') },
      { name: 'webgpu', reason: expect.stringContaining('--webgpu') },
    ]);
    expect(await bare(join(unpack(plain, 'plain'), 'lowbit'), 'devices')).toMatch(/wasm +usable/);
  });

  const [asRoot, ...flags] = isRoot ? ['env'] : ['sudo', '-n', 'env'];
  const hasSlurm = succeeds(asRoot, ...flags, 'unshare', '--net', 'slurmd', '-V');

  it.skipIf(!hasSlurm)('runs the shards of the Slurm example, which joins them', async () => {
    const out = join(folder, 'slurm run');
    const submit = [inRepository('examples/slurm/submit.sh'), '2', out];
    const bench = ['gemm/f32', '--backend=reference', '--set=m=4,8,12', '--set=n=8', '--set=k=8'];
    const settings = [`PATH=${process.env.PATH}`, `LOWBIT=${made.path}`, 'LOWBIT_PROCESSES=1'];
    const slurm = inRepository('reports/test/single-node-slurm.sh');
    const run = spawnSync(asRoot, [...flags, ...settings, slurm, ...submit, ...bench], {
      cwd: folder,
      encoding: 'utf8',
    });
    spawnSync(asRoot, [...flags, 'chown', '-R', String(process.getuid?.()), out]);
    expect(run.status, run.stderr).toBe(0);
    expect(run.stderr).toContain(`The jobs run ${realpathSync(out)}/bundle-`);

    const sources = await readSources([out]);
    expect(sources.map(({ results }) => results.run?.shard)).toEqual(
      [1, 2].map((index) => ({ index, count: 2 })),
    );
    const { rows, notices } = compare(sources);
    expect([notices, rows.map(({ status }) => status)]).toEqual([[], ['ok', 'ok', 'ok']]);
    expect(readFileSync(join(out, 'report.html'), 'utf8')).toContain('3 rows checked');
  });
});

describe.skipIf(!canBundle)('the arm64 bundle', () => {
  it("starts under qemu, with addons that JetPack 5's glibc can load", async () => {
    const made = await bundle('--target linux-arm64 --out arm64.tar.xz');
    expect(namesOf(made.leftOut)).toEqual(['webgpu', 'peers', 'browsers']);
    const top = unpack(made, 'jetson');
    expect(newestGlibcIn(top)).toBeLessThanOrEqual(31);
    const kernels = readdirSync(join(top, 'dist/assets/cuda/packed/sm_87-cuda11'));
    expect(kernels).toHaveLength(modulesFor({ arch: 87, generation: 11 }).length);

    // In Node's place goes a script that emulates it, and through which it starts its children too.
    const node = join(top, 'node/bin/node');
    const preload = join(dirname(node), 'preload.cjs');
    renameSync(node, `${node}.arm64`);
    writeFileSync(preload, `process.execPath = ${JSON.stringify(node)};`);
    const emulator = 'qemu-aarch64 -L /usr/aarch64-linux-gnu -cpu cortex-a76';
    writeFileSync(node, `#!/bin/sh\nexec ${emulator} "$0.arm64" -r "${preload}" "$@"\n`, {
      mode: 0o755,
    });
    const PATH = pathWith('emulator', 'qemu-aarch64');
    const devices = await bare(join(top, 'lowbit'), 'devices', { PATH });
    expect(devices).toMatch(/native +usable .*neon/);
    expect(devices).toMatch(/cuda +not usable +no usable NVIDIA driver/);
  });
});
