// The kernels' own sources, executed by the stand-in driver behind the real addon.
import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { beforeAll, describe, expect, it, onTestFinished } from 'vitest';
import { readModules } from '../src/sources.ts';
import { runLowbit, runProgram } from './run.ts';
import { buildStandIn, canBuildStandIn } from './stand-in/build.ts';

/** The ops whose code depends on the architecture. Their modules have their names. */
const products = [
  'attention',
  'attention-backward',
  'attention-forward',
  'block-gemm',
  'encoding-attention',
  'gemm',
  'multihead-attention-backward',
  'peak',
  'quantizing-gemm',
  'ssd',
  'widening-gemm',
];

/** Or else they are here, with an op that they serve. */
const opOfModule = {
  'attention-operands': 'multihead-attention-backward',
  'decode-attention': 'attention',
  'few-rows': 'gemm',
  'float-attention': 'attention-backward',
  'hopper-float-attention': 'attention-backward',
  'hopper-sage': 'attention',
  'quantize-tiles': 'quantizing-gemm',
  'sage-attention': 'attention',
  'sage-tiles': 'encoding-attention',
};

const startingWith = (words: string[]) => `^(${words.join('|')}) `;

describe.skipIf(!canBuildStandIn)('on the stand-in driver', () => {
  let standIn: Record<string, string>;

  beforeAll(async () => {
    // The first start compiles the kernels, which on a busy machine can outlast the default limit.
    standIn = { ...(await buildStandIn()), LOWBIT_TIMEOUT_SECONDS: '600' };
  });

  it.each([
    ['80', 'mma-m16n8k32'],
    ['72', 'dp4a'],
  ])('lowbit verify passes as sm_%s, with %s', async (arch, variant) => {
    const env = { ...standIn, STAND_IN_ARCH: arch };
    const { status, stdout, stderr } = await runLowbit(['verify', '--backend', 'cuda'], env);
    expect(stdout, stderr).toContain(`cuda (${variant}, emulated)`);
    expect(stdout).toMatch(/: [1-9]\d+ passed, 0 failed, 0 unsupported/);
    expect(status).toBe(0);
  });

  it('lets Node exit with work queued and the device open', async () => {
    const { status, stdout, stderr } = await runProgram('left-open', [], standIn);
    expect({ status, stdout }, stderr).toEqual({ status: 0, stdout: '3\n' });
  });

  it('only the modules of the products differ between architectures', () => {
    // Launch bounds mean nothing to the stand-in.
    const differs = ([name, text]: [string, string]) =>
      name !== 'instructions.cuh' && /^(?!#define BUSY_BLOCKS ).*__CUDA_ARCH__/m.test(text);
    const modules = readModules().filter(({ files }) => [...files].some(differs));
    const names = modules.map(({ name }) => opOfModule[name] ?? name);
    expect(products).toEqual(expect.arrayContaining(names));
  });

  // The other ops are the same code, and are planned alike, as on sm_80.
  it.each([
    ['75', 'mma-m8n8k16'],
    ['90', 'wgmma'],
  ])('the products and the driver conform as sm_%s', async (arch, variant) => {
    const env = { ...standIn, STAND_IN_ARCH: arch };
    const filter = startingWith([
      'biased-product',
      'driver',
      'encoding-gemm',
      'prepack',
      ...products,
    ]);
    const { status, stdout, stderr } = await runProgram('conformance', [filter], env);
    expect(status, stderr).toBe(0);
    const report = JSON.parse(stdout);
    expect(report).toMatchObject({ variant, faults: [] });
    expect(report.passed).toBeGreaterThan(100);
  });

  it('lowbit bench checks rows, and never times them', async () => {
    const out = mkdtempSync(join(tmpdir(), 'lowbit-cuda-'));
    onTestFinished(() => rmSync(out, { recursive: true }));
    const shape = ['m=70', 'n=33', 'k=100'].flatMap((setting) => ['--set', setting]);
    const args = ['bench', 'gemm/int8', 'fqt/psq', '--backend', 'cuda', ...shape, '--out', out];
    const { status, stderr } = await runLowbit(args, standIn);
    expect(status, stderr).toBe(0);
    const { results } = JSON.parse(readFileSync(join(out, 'results.json'), 'utf8'));
    expect(results.length).toBeGreaterThan(1);
    for (const row of results) {
      expect(row).toMatchObject({ backend: 'cuda', deviceKind: 'emulated', status: 'ok' });
      expect(row).not.toHaveProperty('medianNs');
    }
  });

  // sm_75 addresses memory as these two do.
  it.each([
    ['80', ''],
    ['72', startingWith(products)],
  ])('AddressSanitizer finds nothing as sm_%s', async (arch, filter) => {
    const env = { ...(await buildStandIn({ sanitize: true })), STAND_IN_ARCH: arch };
    const { status, stdout, stderr } = await runProgram('exact-buffers', [filter], env);
    expect(stdout, stderr).toMatch(/^[1-9]\d+ specs ran/);
    expect(status).toBe(0);
  });
});
