import { type DType, elementCount, encodeValues, errorMetrics } from '@lowbit/core';
import { floatsOf } from '@lowbit/benchmarks/tensors';
import { openSafetensors, writeSafetensors } from '@lowbit/io/tensor-file';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { workspace } from './lowbit.ts';

const { folder, lowbit, resultsIn } = workspace();

const tensor = (
  dtype: DType,
  shape: number[],
  values = Array<number>(elementCount(shape)).fill(1),
) => ({ dtype, shape, bytes: encodeValues(dtype, values) });
const read = async (path: string, name: string) =>
  (await openSafetensors(resolve(folder, path))).read(name);

async function run(workload: string, input: string, output: string, ...more: string[]) {
  const { code, stderr } = await lowbit([
    'run',
    workload,
    '--input',
    input,
    '--output',
    'out',
    '--backend',
    'wasm',
    '--threads',
    '1',
    ...more,
  ]);
  expect(code, stderr).toBe(0);
  return read('out', output);
}

describe('lowbit run', () => {
  beforeAll(async () => {
    const files = {
      codes: { a: tensor('i8', [1, 2], [-128, 127]), b: tensor('i8', [2, 2], [-128, 1, 2, 3]) },
      cube: { param: tensor('bf16', [2, 3, 4]), grad: tensor('f16', [2, 2, 3, 4]) },
      unequal: { a: tensor('f32', [2, 3]), b: tensor('f32', [2, 4]) },
      flat: { a: tensor('f32', [3]), b: tensor('f32', [2, 3]) },
      nan: { x: tensor('f32', [2], [1, NaN]) },
    };
    for (const [name, tensors] of Object.entries(files))
      await writeSafetensors(join(folder, name), tensors);
    writeFileSync(join(folder, 'cut'), readFileSync(join(folder, 'codes')).subarray(0, -1));
  });

  it('multiplies i8 tensors as they are', async () => {
    expect([...floatsOf(await run('gemm/int8', 'codes', 'c'))]).toEqual([16511, 125]);
  });

  it("keeps a parameter's shape, and takes a step for each gradient", async () => {
    const param = await run(
      'optimizer/adamw-f32',
      'cube',
      'param',
      '--set',
      'lr=0.25',
      '--set',
      'weightDecay=0',
    );
    expect(param.shape).toEqual([2, 3, 4]);
    expect(floatsOf(param)[23]).toBeCloseTo(0.5, 5);
  });

  it('lets bench pick the workloads that a file fits', async () => {
    await lowbit('bench --input codes --backend reference --out file');
    const row = { status: 'ok', params: { m: 1, n: 2, k: 2 }, input: { name: 'codes' } };
    expect(resultsIn('file').results).toMatchObject([row, row]);
  });

  it.each([
    ['gemm/f32 --input cut', 'cut: truncated'],
    ['gemm/f32 --input none', 'no such file'],
    ['attention/f32 --input codes', 'no tensor named "q"'],
    ['gemm/f32 --input unequal', 'differ in k'],
    ['gemm/f32 --input flat', 'needs a [m, k]'],
    ['gemm/f32 --input codes --set m=5', 'm is set to 5, but it is 1'],
    ['gemm/f32 --input codes --set bits=4', 'unknown key "bits"'],
    ['quantize/affine-row --input nan', 'element 1 is NaN'],
  ])('refuses %s in one line, and writes nothing', async (words, message) => {
    const { code, stderr } = await lowbit(`run ${words} --backend reference --output refused`);
    expect([code, stderr.trim().split('\n')]).toEqual([2, [expect.stringContaining(message)]]);
    expect(existsSync(join(folder, 'refused'))).toBe(false);
  });
});

const data = (path: string) => resolve(process.env.LOWBIT_TEST_DATA ?? '', `${path}.safetensors`);

describe.skipIf(!process.env.LOWBIT_TEST_DATA)('lowbit run on outside data', () => {
  it.each([
    'adamw-f32',
    'adamw-8bit',
    'adamw-4bit',
    'adamw-4bit-block',
    'flash-adamw',
    'flash-sgd',
    'flash-lion',
    'smmf',
  ])('%s matches its authors', async (name) => {
    const input = data('vectors/optimizer-input');
    const start = floatsOf(await read(input, 'param'));
    const ends = [
      await run(`optimizer/${name}`, input, 'param'),
      await read(data('vectors/optimizer-expected'), name),
    ];
    const [actual, expected] = ends.map((end) => floatsOf(end).map((value, i) => value - start[i]));
    expect(errorMetrics(actual, expected).relativeL2).toBeLessThan(
      name === 'adamw-f32' ? 1e-4 : 5e-3,
    );
  });

  it.each(['ragged', 'grouped-causal'])('attention matches on the %s tensors', async (name) => {
    const input = data(`vectors/attention-${name}`);
    const { metadata } = await openSafetensors(input);
    const expected = floatsOf(await read(input, 'expected'));
    for (const method of ['f32', 'sage-t', 'sage-b', 'sage-vt', 'sage-vb']) {
      const out = await run(
        `attention/${method}`,
        input,
        'out',
        '--set',
        `causal=${metadata.causal}`,
      );
      const published = Number(metadata[method] ?? 0);
      expect(Math.abs(errorMetrics(floatsOf(out), expected).relativeL1 - published)).toBeLessThan(
        0.05 * published || 1e-5,
      );
    }
  });

  it.each([
    [1, 0.0147],
    [4, 0.0115],
  ])("sage-b keeps its accuracy on a real model's layer %i", async (layer, published) => {
    const outOf = async (method: string) =>
      floatsOf(
        await run(
          `attention/${method}`,
          data(`data/activations/layer${layer}-qkv`),
          'out',
          '--set',
          'causal=true',
        ),
      );
    const { cosine, relativeL1 } = errorMetrics(await outOf('sage-b'), await outOf('f32'));
    expect(cosine).toBeGreaterThan(0.9997);
    expect(Math.abs(relativeL1 / published - 1)).toBeLessThan(0.05);
  });
});
