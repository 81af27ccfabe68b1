// Makes a release, and installs it by each line of docs/install.md on a machine with no compiler.
import { Device } from '@lowbit/core';
import { wasm } from '@lowbit/wasm';
import { execFile, execFileSync } from 'node:child_process';
import {
  cpSync,
  existsSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  rmSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { hashSources } from '../../../backends/cpu-kernels/src/index.ts';
import { hasTools } from '../../../backends/cuda/scripts/tools.ts';
import { addonFileName } from '../../../backends/cuda/src/addon.ts';
import { defaultBuildCommand } from '../../../benchmarks/src/gate/builds.ts';
import { root } from '../../../scripts/projects.ts';
import { compareVersions, readElf } from '../../cli/src/bundle/elf.ts';
import { tinyConfigs, writeTinyModel } from '../../models/test/tiny-models.ts';
import { fileIn, serveRegistry } from './registry.ts';
import { hasManagers, managers, type UserProject, userProject } from './user-project.ts';

const scratch = mkdtempSync(join(tmpdir(), 'lowbit-install-'));
afterAll(() => rmSync(scratch, { recursive: true, force: true }));

const textOf = (path) => readFileSync(join(root, path), 'utf8');
const { version, exports } = JSON.parse(textOf('package.json'));
const canInstall = hasTools && hasManagers && process.arch === 'x64';

/** The shell lines under a heading of the page. An indented one continues the one before. */
function documented(heading: string): string[] {
  const section = textOf('docs/install.md')
    .split(/^## /m)
    .find((text) => text.startsWith(`${heading}\n`));
  return [...section.matchAll(/^```sh\n(.*?)\n```/gms)].flatMap(([, lines]) =>
    lines.split(/\n(?! )/),
  );
}

const cases = ['From tarballs', 'From a registry'].flatMap((source) =>
  Object.entries(managers).flatMap(([manager, programs]) =>
    documented(source)
      .filter((line) => line.split(' ')[0] in programs)
      .map((line) => ({ source, manager, line })),
  ),
);

const script = (name: string, ...args: string[]) =>
  promisify(execFile)(process.execPath, ['--import', 'tsx', `scripts/${name}.ts`, ...args], {
    cwd: root,
  });

beforeAll(async () => {
  const device = await Device.open(wasm, { threads: 1 });
  await writeTinyModel(device, join(scratch, 'model'), tinyConfigs.llama);
  await device.close();
  writeFileSync(join(scratch, 'data.txt'), 'one two three four five six\n'.repeat(80));
});

const example = `
import { matmul, openDevice, quantize } from 'lowbit';
import { createOptimizer } from 'lowbit/optim';
const device = await openDevice();
const a = device.tensor([127, 2, -127, 4], [2, 2]);
const codes = quantize(a, { kind: 'symmetric', bits: 8, per: 'row' });
createOptimizer('adamw-4bit', [a], { lr: 1, weightDecay: 0 }).step([device.tensor([1, 1, 1, 1], [2, 2])]);
const [product, stepped] = [await matmul(codes, codes).read(), await a.read()];
console.log(JSON.stringify([device.info.backend, [...product], [...stepped].map(Math.round)]));
`;

/** Gives what the first program to open a device printed on standard error. */
async function expectWorking({ cwd, run, lowbit }: UserProject, backend: string) {
  writeFileSync(join(cwd, 'example.js'), example);
  const { stdout, stderr } = await run('node example.js');
  expect(JSON.parse(stdout)).toEqual([backend, [16133, -16121, -16121, 16145], [126, 1, -128, 3]]);

  const size = '--set m=64 --set n=64 --set k=64 --threads 1';
  await lowbit(`bench gemm/int8 --backend ${backend} ${size} --out out`);
  const { results } = JSON.parse(readFileSync(join(cwd, 'out/results.json'), 'utf8'));
  expect(results).toContainEqual(
    expect.objectContaining({ workload: 'gemm/int8', backend, status: 'ok' }),
  );
  expect(readFileSync(join(cwd, 'out/report.html'), 'utf8')).toContain('gemm/int8');

  const steps = '--steps 12 --context 32 --lr 1e-2 --threads 1';
  const tuned = await lowbit(`finetune ../model --data ../data.txt --out tuned ${steps} --json`);
  const { valLoss, valLossBefore } = JSON.parse(tuned.stdout);
  expect(valLoss).toBeLessThan(valLossBefore - 1);
  expect(tuned.stderr).not.toContain('using wasm');
  return stderr;
}

describe.skipIf(!canInstall)('a release', () => {
  const release = join(scratch, 'release');
  const tarballOf = (name: string) => join(release, `${name}-${version}.tgz`);
  const registries: Record<string, Awaited<ReturnType<typeof serveRegistry>>> = {};

  /** A folder for --addons. Only the hash in an addon for another system can be checked here. */
  function addons(text: string, ...names: string[]): string {
    const folder = mkdtempSync(join(scratch, 'addons-'));
    for (const name of names) writeFileSync(join(folder, name), text);
    return folder;
  }

  async function install(source: string, manager: string, line: string) {
    const user = userProject(scratch, manager, registries[source].url);
    for (const name of line.match(/\S+\.tgz/g) ?? []) {
      cpSync(join(release, name), join(user.cwd, name));
    }
    await user.run(line);
    return user;
  }

  beforeAll(async () => {
    // `npm run release` would also rebuild dist/lib, which other tests are running. The tests of
    // bundles cover the kernels of a platform package, and compile them.
    await script('build-types');
    const hash = hashSources(join(root, 'backends/native'));
    const others = addons(hash, 'darwin-arm64.node', 'win32-x64.node');
    const made = await script('release', '--out', release, '--addons', others, '--no-cuda-kernels');
    registries['From a registry'] = await serveRegistry(made.stdout.trim().split('\n'));
    registries['From tarballs'] = await serveRegistry([]);
  });

  afterAll(() => Object.values(registries).forEach(({ close }) => close()));

  it('has a main package without binaries, and an optional one for each platform', () => {
    const platforms = ['darwin-arm64', 'win32-x64', 'linux-x64', 'linux-arm64'];
    const main = JSON.parse(fileIn(tarballOf('lowbit'), 'package.json').toString());
    expect(main.optionalDependencies).toEqual(
      Object.fromEntries(platforms.map((name) => [`@lowbit/${name}`, version])),
    );
    const listed = execFileSync('tar', ['-tzf', tarballOf('lowbit')], { encoding: 'utf8' });
    expect(listed).not.toMatch(/stand-in|\/test\/|\.(node|cubin)$/m);
    expect(textOf('package-lock.json')).not.toContain('@lowbit/linux');
  });

  it.each(['x64', 'arm64'])('has linux-%s addons for glibc 2.28', (cpu) => {
    const tarball = tarballOf(`lowbit-linux-${cpu}`);
    const manifest = JSON.parse(fileIn(tarball, 'package.json').toString());
    expect(manifest).toMatchObject({ os: ['linux'], cpu: [cpu], libc: ['glibc'] });
    expect(manifest.scripts).toBeUndefined();
    for (const path of [`native/linux-${cpu}.node`, `cuda/packed/${addonFileName(cpu)}`]) {
      const { machine, glibc } = readElf(fileIn(tarball, path));
      expect(machine).toBe(cpu);
      expect(compareVersions(glibc, '2.28')).toBeLessThanOrEqual(0);
    }
  });

  it('is refused an addon from other sources', async () => {
    const stale = addons('an old hash', 'win32-x64.node');
    await expect(script('release', '--out', release, '--addons', stale)).rejects.toThrow(
      /No release was made: .*win32-x64.node was built from other sources/,
    );
  });

  it('is documented for every package manager, from both sources', () => {
    expect(new Set(cases.map(({ source, manager }) => source + manager)).size).toBe(8);
    for (const source of Object.keys(registries)) {
      const tried = cases.filter((each) => each.source === source).map(({ line }) => line);
      expect(new Set(tried)).toEqual(new Set(documented(source)));
    }
  });

  it.each(cases)('installs with $manager: $line', async ({ source, manager, line }) => {
    const user = await install(source, manager, line);
    const records = join(user.cache, 'selection');
    const runsScripts = manager === 'npm 11' || /allow|--trust/.test(line);
    expect(existsSync(records)).toBe(runsScripts);
    expect(await expectWorking(user, 'native')).toBe('');
    // A record from the install still holds, so nothing has probed again.
    expect(readdirSync(records)).toHaveLength(1);

    const store = manager === 'pnpm' ? '.pnpm' : '@lowbit';
    const installed = readdirSync(join(user.cwd, 'node_modules', store)).join(' ');
    expect(installed.match(/(linux|darwin|win32)-(x64|arm64)/g)).toSatisfy((found: string[]) =>
      found.every((platform) => platform === 'linux-x64'),
    );
  });

  it('names a missing platform package once, and uses it when it comes', async () => {
    const user = await install('From a registry', 'npm 12', 'npm install --omit=optional lowbit');
    writeFileSync(join(user.cwd, 'example.js'), example);
    const first = await user.run('node example.js');
    expect(JSON.parse(first.stdout)[0]).toBe('wasm');
    expect(first.stderr).toMatch(
      new RegExp(`^lowbit: using wasm.*optional package @lowbit/linux-x64@${version}.*\n$`),
    );
    expect(await user.run('node example.js')).toEqual({ stdout: first.stdout, stderr: '' });
    // Any library will do for a driver: only the addon could tell that it is none.
    const devices = async () =>
      (await user.run('LOWBIT_CUDA_DRIVER=libm.so.6 npx --no -- lowbit devices')).stdout;
    expect(await devices()).toContain('the CUDA addon has not been built');

    await user.run('npm install');
    expect(JSON.parse((await user.run('node example.js')).stdout)[0]).toBe('native');
    expect(await devices()).toMatch(/cuda +not usable +no usable NVIDIA driver/);
  });

  it('has types, and brings no peers', async () => {
    const user = await install('From a registry', 'npm 12', 'npm install lowbit');
    expect(readdirSync(join(user.cwd, 'node_modules')).join()).not.toMatch(
      /onnx|tensorflow|webgpu|playwright/,
    );
    const modules = Object.keys(exports).filter((path) => !path.endsWith('.json'));
    const imports = modules
      .map((path, i) => `export * as module${i} from '${join('lowbit', path)}';\n`)
      .join('');
    const misuse = "// @ts-expect-error: no such type\ndevice.zeros([1], 'f33');\n";
    writeFileSync(join(user.cwd, 'typed.ts'), imports + example + misuse);
    writeFileSync(join(user.cwd, 'imports.js'), imports);
    const programs = join(root, 'packages/api/test/types');
    cpSync(programs, user.cwd, { recursive: true });
    const flags = '--strict --declaration --outDir compiled --module nodenext --target es2022';
    const files = ['typed.ts', ...readdirSync(programs)].join(' ');
    await user.run(`"${join(root, 'node_modules/.bin/tsc')}" ${flags} ${files}`);
    await user.run('node imports.js');
  });
});

describe.skipIf(!hasManagers)('a git URL', () => {
  /** Makes a repository of the folder, and gives its URL. */
  function commit(folder: string): string {
    const author = ['-c', 'user.name=test', '-c', 'user.email=test@example.invalid'];
    for (const args of [['init'], ['add', '.'], [...author, 'commit', '-m', 'Copy']]) {
      execFileSync('git', args, { cwd: folder, stdio: 'pipe' });
    }
    return `git+${pathToFileURL(folder).href}`;
  }

  const [line] = documented('From git');
  const lineFor = (url: string) => line.replace('git+file:///path/to/lowbit', url);

  it('builds once with no compiler, says what it does, and says how to get native', async () => {
    expect(textOf('README.md')).toContain(line);
    const source = join(scratch, 'source');
    const list = ['ls-files', '-z', '--cached', '--others', '--exclude-standard'];
    const files = execFileSync('git', list, { cwd: root, encoding: 'utf8' }).split('\0');
    for (const file of files.filter((path) => path && existsSync(join(root, path)))) {
      cpSync(join(root, file), join(source, file));
    }
    // npm hides one of its runs of `prepare`, so the copy's build keeps a count of its own.
    const [build, count] = [join(source, 'scripts/build.ts'), join(scratch, 'builds')];
    const note = `process.getBuiltinModule('node:fs').appendFileSync(${JSON.stringify(count)}, '.');`;
    writeFileSync(build, `${readFileSync(build, 'utf8')}${note}\n`);

    const user = userProject(scratch, 'npm 12');
    const { stderr } = await user.run(lineFor(commit(source)));
    expect(readFileSync(count, 'utf8')).toBe('.');
    expect(stderr).toMatch(/lowbit: building the JavaScript[^]*lowbit: .*cargo was not found/);
    expect(await expectWorking(user, 'wasm')).toMatch(
      /^lowbit: using wasm.*: run `npx lowbit build native`.*\n$/,
    );
  });

  it.each(['npm 11', 'npm 12'])(
    "is allowed by the gate's and the examples' %s",
    async (manager) => {
      const source = mkdtempSync(join(scratch, 'small-'));
      writeFileSync(join(source, 'package.json'), '{ "name": "small", "version": "1.0.0" }');
      const user = userProject(scratch, manager);
      await user.run(lineFor(commit(source)));
      const examples = ['examples/ci/fleet.yml', 'docs/gate.md'].flatMap((path) =>
        textOf(path).match(/(?<=run: )npm ci[^#\n]*/g),
      );
      for (const command of new Set([
        defaultBuildCommand,
        ...examples.map((text) => text.trim()),
      ])) {
        rmSync(join(user.cwd, 'node_modules'), { recursive: true });
        await user.run(command);
        expect(readdirSync(join(user.cwd, 'node_modules'))).toContain('small');
      }
    },
  );
});
