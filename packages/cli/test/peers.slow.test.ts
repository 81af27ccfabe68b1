import type { Results } from '@lowbit/reports';
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, readFileSync, symlinkSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, it, onTestFinished } from 'vitest';
import { hasTorch, torchPython } from '../../../benchmarks/test/peer-tools.ts';
import { inRepository, workspace } from './lowbit.ts';

const { folder, lowbit, resultsIn } = workspace();

it('installs the peers from npm, and each does the same work on two threads', async () => {
  const sizes =
    'm=70 n=130 k=100 prepacked=true,false heads=4 kvHeads=2 seq=33 keys=70 causal=true'.split(' ');
  const words = [
    'bench',
    'gemm/f32',
    'gemm/int8',
    'fqt/f32',
    'attention/f32',
    '--backend',
    'reference',
    '--threads',
    '2',
    '--peers',
  ];
  const { stderr } = await lowbit([...words, ...sizes.flatMap((size) => ['--set', size])], {
    LOWBIT_PYTHON: 'no-python',
  });
  const rows = resultsIn('lowbit-results').results.filter(({ backend }) =>
    /onnx|tfjs/.test(backend),
  );
  expect(rows, stderr).toHaveLength(13);
  expect(rows.filter(({ status, threads }) => status !== 'ok' || threads !== 2)).toEqual([]);
});

const smallProduct = 'bench gemm/f32 --backend wasm --threads 1 --set m=8 --set n=8 --set k=8';

it.skipIf(!hasTorch).each([
  ['cpu', { status: 'ok', deviceKind: 'emulated' }],
  ['cuda', { status: 'unsupported', reason: expect.stringContaining('built without CUDA') }],
])('with no GPU, a CUDA peer on the device %s has no time', async (device, expected) => {
  const { code } = await lowbit(`${smallProduct} --peer torch-cuda --out ${device}`, {
    LOWBIT_PYTHON: torchPython,
    LOWBIT_TORCH_DEVICE: device,
  });
  const [, row] = resultsIn(device).results;
  expect([code, row.medianNs]).toEqual([0, undefined]);
  expect(row).toMatchObject(expected);
});

/** Runs a checkout that has not installed its peers. It rejects unless the exit code is 0. */
async function withoutPeers(name: string, variables: Record<string, string>) {
  const root = join(folder, name);
  const manifests = ['package.json', 'package-lock.json'].map((file) => `benchmarks/peers/${file}`);
  for (const path of ['dist', 'package.json', ...manifests])
    cpSync(inRepository(path), join(root, path), { recursive: true });
  symlinkSync(inRepository('node_modules'), join(root, 'node_modules'));
  const args = ['dist/lib/cli.js', ...smallProduct.split(' '), '--peer', 'tfjs-wasm'];
  const env = { ...process.env, LOWBIT_PROCESSES: '1', ...variables };
  const { stderr } = await promisify(execFile)(process.execPath, args, { cwd: root, env });
  const text = readFileSync(join(root, 'lowbit-results', 'results.json'), 'utf8');
  expect((JSON.parse(text) as Results).results).toMatchObject([
    { status: 'ok' },
    { status: 'unsupported', reason: expect.stringContaining('not installed') },
  ]);
  return stderr;
}

it("with no npm, only its peers' rows are lost", async () => {
  expect(await withoutPeers('no-npm', { PATH: folder })).toContain('there is no npm on PATH');
});

it('a registry that never answers is given up on', async () => {
  const silent = createServer((socket) => socket.on('error', () => undefined).resume());
  await once(silent.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void silent.close());
  const stderr = await withoutPeers('offline', {
    npm_config_registry: `http://127.0.0.1:${(silent.address() as AddressInfo).port}`,
    npm_config_noproxy: '127.0.0.1',
    npm_config_cache: join(folder, 'empty-cache'),
  });
  expect(stderr).toContain('npm reaches no registry');
});
