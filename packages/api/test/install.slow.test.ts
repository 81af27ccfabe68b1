// Installs the package as users do, into empty folders outside the checkout.
import { execFileSync, spawnSync } from 'node:child_process';
import {
  cpSync,
  existsSync,
  mkdirSync,
  mkdtempSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';

const root = fileURLToPath(new URL('../../..', import.meta.url));
const scratch = mkdtempSync(join(tmpdir(), 'lowbit-install-'));
const source = join(scratch, 'source');

/** A PATH with all of this machine's programs, but no Rust and no C or C++ compiler. */
function pathWithoutCompilers() {
  const bin = join(scratch, 'bin');
  mkdirSync(bin);
  for (const folder of process.env.PATH.split(delimiter).filter(
    (path) => existsSync(path) && !path.includes('node_modules'),
  )) {
    for (const name of readdirSync(folder)) {
      const compiler = /cargo|rust|\+\+|gcc|clang|^cc$/.test(name);
      if (!compiler && existsSync(join(folder, name)) && !existsSync(join(bin, name))) {
        symlinkSync(realpathSync(join(folder, name)), join(bin, name));
      }
    }
  }
  return bin;
}

const ownSettings = /^(npm_(?!config_(registry|cache|userconfig))|LOWBIT_)/;
const userEnv = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !ownSettings.test(name)),
);

function project(name, env = {}) {
  const cwd = join(scratch, name);
  mkdirSync(cwd);
  writeFileSync(join(cwd, 'package.json'), '{ "type": "module", "private": true }');
  const settings = {
    cwd,
    env: { ...userEnv, LOWBIT_CACHE_DIR: join(cwd, 'cache'), ...env },
    encoding: 'utf8',
  } as const;
  const run = (command, ...args) => {
    const { status, stdout, stderr } = spawnSync(command, args, settings);
    expect(status, `${command} ${args.join(' ')}\n${stdout}\n${stderr}`).toBe(0);
    return stdout;
  };
  return { cwd, run, lowbit: (...args) => run(join(cwd, 'node_modules/.bin/lowbit'), ...args) };
}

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

function expectWorking({ cwd, run, lowbit }, backend) {
  writeFileSync(join(cwd, 'example.js'), example);
  expect(JSON.parse(run('node', 'example.js'))).toEqual([
    backend,
    [16133, -16121, -16121, 16145],
    [126, 1, -128, 3],
  ]);
  lowbit(
    'bench',
    'gemm/int8',
    '--backend',
    backend,
    ...['m', 'n', 'k'].flatMap((key) => ['--set', `${key}=64`]),
    '--out',
    'out',
  );
  const { results } = JSON.parse(readFileSync(join(cwd, 'out/results.json'), 'utf8'));
  expect(results).toContainEqual(
    expect.objectContaining({ workload: 'gemm/int8', backend, status: 'ok' }),
  );
  expect(readFileSync(join(cwd, 'out/report.html'), 'utf8')).toContain('gemm/int8');
}

let tarball;

beforeAll(() => {
  // Packing rebuilds dist, which other tests are running: pack a copy.
  const files = execFileSync(
    'git',
    ['ls-files', '-z', '--cached', '--others', '--exclude-standard'],
    { cwd: root, encoding: 'utf8' },
  );
  for (const file of files.split('\0').filter((path) => path && existsSync(join(root, path)))) {
    cpSync(join(root, file), join(source, file), { preserveTimestamps: true });
  }
  const run = (command, ...args) =>
    execFileSync(command, args, { cwd: source, env: userEnv, stdio: 'pipe' });
  run('git', 'init', '--quiet');
  run('git', 'add', '.');
  run(
    'git',
    '-c',
    'user.name=test',
    '-c',
    'user.email=test@example.invalid',
    'commit',
    '--quiet',
    '-m',
    'Copy',
  );
  run('cp', '-a', join(root, 'node_modules'), source);
  const addons = join(root, 'backends/native/build');
  if (existsSync(addons)) run('cp', '-a', addons, join(source, 'backends/native'));
  run('npm', 'pack', '--pack-destination', scratch);
  tarball = join(
    scratch,
    readdirSync(scratch).find((name) => name.endsWith('.tgz')),
  );
});

afterAll(() => rmSync(scratch, { recursive: true, force: true }));

describe('the installed package', () => {
  it('selects at install time, and has types but no test equipment or peers', () => {
    const user = project('packed');
    writeFileSync(
      join(user.cwd, 'package.json'),
      JSON.stringify({
        type: 'module',
        private: true,
        allowScripts: { [`file:${tarball}`]: true },
      }),
    );
    user.run('npm', 'install', '--prefer-offline', tarball);
    expect(JSON.parse(user.lowbit('select', '--json'))).toMatchObject({
      backend: 'native',
      source: 'record',
    });
    expectWorking(user, 'native');

    const installed = user.run('tar', '-tzf', tarball);
    expect(installed).not.toMatch(/stand-in|\/test\//);
    expect(readdirSync(join(user.cwd, 'node_modules')).join()).not.toMatch(
      /onnx|tensorflow|webgpu|playwright/,
    );
    const { exports } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'));
    const modules = Object.keys(exports).filter((path) => !path.endsWith('.json'));
    const imports = modules
      .map((path, i) => `export * as module${i} from '${join('lowbit', path)}';\n`)
      .join('');
    const misuse = "// @ts-expect-error: no such type\ndevice.zeros([1], 'f33');\n";
    writeFileSync(join(user.cwd, 'typed.ts'), imports + example + misuse);
    const programs = join(root, 'packages/api/test/types');
    cpSync(programs, user.cwd, { recursive: true });
    user.run(
      join(root, 'node_modules/.bin/tsc'),
      '--strict',
      '--declaration',
      '--outDir',
      'compiled',
      '--module',
      'nodenext',
      '--target',
      'es2022',
      'typed.ts',
      ...readdirSync(programs),
    );
    user.run('node', '--input-type=module', '--eval', imports);
  });

  it('selects on first use where install scripts do not run', () => {
    const user = project('no-scripts');
    user.run('npm', 'install', '--prefer-offline', '--ignore-scripts', tarball);
    expect(existsSync(join(user.cwd, 'cache'))).toBe(false);
    expectWorking(user, 'native');
  });

  it('installs from a git URL with no compiler, and says how to build the rest', () => {
    const user = project('from-git', { PATH: pathWithoutCompilers() });
    user.run('npm', 'install', '--prefer-offline', `git+${pathToFileURL(source).href}`);
    expectWorking(user, 'wasm');
    expect(user.lowbit('devices')).toContain('lowbit build');
  });
});
