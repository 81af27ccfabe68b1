// A run keeps only a peer's fastest right route, which would hide a broken one. This tries them all.
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { hasAdapter } from '../../backends/webgpu/test/adapter.ts';
import { builtinCatalog } from '../src/config.ts';
import { resolveParams } from '../src/params.ts';
import { findPeers } from '../src/peers/index.ts';
import { installPeers, peerRequire } from '../src/peers/npm-packages.ts';
import { findWorkload } from '../src/plan.ts';
import { generateInputs } from '../src/tensors.ts';
import type { OpenTarget } from '../src/workers/routes.ts';
import { checkRoute } from '../src/workers/server.ts';
import { hasTorch, torchPython } from './peer-tools.ts';

const product = { m: 9, n: 43, k: 100 };
const heads = { batch: 2, heads: 4, kvHeads: 2, seq: 33, keys: 33, dim: 16, valueDim: 16 };
const matrix = { rows: 64, cols: 96 };
const shapes: Record<string, Record<string, number | boolean | string>[]> = {
  'gemm/int8': [product, { ...product, prepacked: true }],
  gemm: [product],
  fqt: [product],
  attention: [
    heads,
    { ...heads, causal: true },
    { ...heads, keys: 70, valueDim: 8, causal: true },
    { ...heads, seq: 1, causal: true },
  ],
  train: [{ batch: 32, features: 100, width: 256 }],
  model: [{ model: 'tiny', batch: 2, context: 9 }],
  graph: [{ nodes: 100, edges: 300 }],
  optimizer: [{ ...matrix, tensors: 3 }],
};

async function open(name: string): Promise<OpenTarget> {
  const target = await findPeers([name])[0].open(1);
  onTestFinished(() => target.close());
  return target;
}

/** Checks, times and disposes each route of a case, and gives their names. */
async function tryRoutes(target: OpenTarget, name: string, sizes: object): Promise<string[]> {
  const workload = findWorkload(builtinCatalog.workloads, name);
  const known = Object.entries(sizes).filter(([key]) => key in workload.params);
  const params = resolveParams(workload.params, Object.fromEntries(known));
  const problem = { params, inputs: generateInputs(workload, params), generated: true, seed: 0 };
  const routes = await target.routes(workload, problem);
  for (const [variant, start] of Object.entries(routes)) {
    const route = await start();
    const { wrong } = await checkRoute(workload, problem, route, await route.outputs());
    expect(wrong, `${name} by ${variant} at ${JSON.stringify(sizes)}`).toBeUndefined();
    expect(await route.timeNs(2)).toBeGreaterThan(0);
    await route.dispose?.();
  }
  return Object.keys(routes);
}

async function tryAll(target: OpenTarget): Promise<string[]> {
  const routes: string[] = [];
  for (const name of findPeers([target.info.backend])[0].workloads) {
    for (const sizes of shapes[name] ?? shapes[name.split('/')[0]])
      routes.push(...(await tryRoutes(target, name, sizes)));
  }
  return routes;
}

describe.skipIf(!hasTorch)('in Python', () => {
  beforeAll(() => {
    vi.stubEnv('LOWBIT_PYTHON', torchPython);
    vi.stubEnv('LOWBIT_TORCH_DEVICE', 'cpu');
    // Compiling torchao's step takes half a minute for each shape.
    vi.stubEnv('TORCHDYNAMO_DISABLE', '1');
  });

  it.each([
    ['torch', ['_int_mm', 'SDPA flash', 'SDPA math, unfused', 'blocked mm', 'fused']],
    ['torch-bf16', ['mm', 'SDPA flash', 'blocked mm', 'autocast']],
  ])('every route of %s is right', async (name, routes) => {
    const target = await open(name);
    expect(await tryAll(target)).toEqual(expect.arrayContaining(routes));
    // Enough keys that the loop takes several blocks of queries, and a last short one.
    const long = { heads: 2, kvHeads: 1, seq: 300, keys: 4100, dim: 8, valueDim: 8 };
    for (const causal of [false, true])
      await tryRoutes(target, 'attention/f32', { ...long, causal });
  });

  it.each([
    ['torch-cuda', ['mm', '_int_mm', 'SDPA flash', 'CSR addmm', 'fused']],
    ['torch-cuda-tf32', ['mm']],
    ['torch-cuda-bf16', ['mm', 'SDPA flash', 'autocast']],
    ['torchao-cuda', ['AdamW8bit', 'AdamW4bit']],
    ['bitsandbytes-cuda', ['AdamW8bit, unfused']],
  ])(
    'every route of %s is right on the CPU, which does not pass for a GPU',
    async (name, routes) => {
      const target = await open(name);
      expect(target.info).toMatchObject({
        kind: 'emulated',
        name: expect.stringContaining('CPU'),
      });
      expect(await tryAll(target)).toEqual(expect.arrayContaining(routes));
      if (name !== 'torchao-cuda') return;
      await expect(
        tryRoutes(target, 'optimizer/adamw-8bit', { rows: 101, cols: 99 }),
      ).rejects.toMatchObject({ code: 'unsupported', message: expect.stringContaining('in f32') });
    },
  );

  it('no tensor outlives its case, and torch.cuda has what its stand-in has', () => {
    const script = fileURLToPath(new URL('torch_peer_checks.py', import.meta.url));
    const PYTHONPATH = fileURLToPath(new URL('../assets', import.meta.url));
    const output = execFileSync(torchPython, ['-B', script], {
      env: { ...process.env, PYTHONPATH },
    });
    const { tensorsHeld, ...rest } = JSON.parse(String(output)) as Record<string, unknown>;
    expect(tensorsHeld).toBeGreaterThan(0);
    expect(rest).toEqual({ tensorsLeft: 0, notInTorchCuda: [] });
  });
});

describe('from npm', () => {
  beforeAll(() => installPeers({}));

  it('every route of onnxruntime-node fills its preallocated outputs', async () => {
    const target = await open('onnxruntime-node');
    for (const name of ['gemm/f32', 'fqt/f32']) await tryRoutes(target, name, product);
    expect(await tryRoutes(target, 'attention/f32', { ...heads, kvHeads: 4 })).toHaveLength(3);
  });

  it('every route of tfjs is right, and leaves no tensor', async () => {
    expect(await tryAll(await open('tfjs-wasm'))).toContain('XNNPACK, unfused');
    const name = '@tensorflow/tfjs-core';
    expect((peerRequire(name)(name) as { memory(): object }).memory()).toMatchObject({
      numTensors: 0,
    });
  });

  it.skipIf(!hasAdapter)('every route of jax-js is right, and gives its buffers back', async () => {
    const target = await open('jax-js-webgpu');
    expect(target.info.kind).toBe(
      process.env.VK_ICD_FILENAMES?.includes('swiftshader') ? 'software' : 'hardware',
    );
    await tryAll(target);
    const name = '@jax-js/jax';
    const device = (peerRequire(name)(name) as { getWebGPUDevice(): GPUDevice }).getWebGPUDevice();
    const createBuffer = vi.spyOn(device, 'createBuffer');
    await tryAll(target);
    const usages = createBuffer.mock.calls.map(([{ usage }]) => usage);
    expect(usages.length).toBeGreaterThan(0);
    expect(usages.filter((usage) => usage & GPUBufferUsage.STORAGE)).toEqual([]);
  });
});
