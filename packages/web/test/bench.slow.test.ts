import { bytesOf, normalValues } from '@lowbit/core';
import { safetensorsParts } from '@lowbit/io/safetensors';
import { readResults } from '@lowbit/reports/files';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { findChromium } from '../src/node/chromium.ts';
import { benchInBrowser, temporaryFolder } from './cli.ts';

describe.skipIf(!findChromium())('bench --browser', () => {
  test("times both backends on a user's tensors, and says where they ran", async () => {
    const input = join(temporaryFolder(), 'tensors.safetensors');
    const matrix = (rows: number) =>
      ({
        dtype: 'f32',
        shape: [rows, 48],
        bytes: bytesOf(normalValues(rows * 48, { seed: rows })),
      }) as const;
    writeFileSync(input, Buffer.concat(safetensorsParts({ a: matrix(20), b: matrix(30) })));
    const args = ['gemm/int8', '--backend', 'wasm,webgpu', '--threads', '2', '--input', input];
    const { status, stderr, out } = benchInBrowser(args);
    expect(status, stderr).toBe(0);

    const { results, run, devices } = await readResults(join(out, 'results.json'));
    const common = {
      status: 'ok',
      params: { m: 20, n: 30 },
      runtime: expect.stringMatching(/^Chromium \d+/),
    };
    const onSwiftShader = /swiftshader/i.test(JSON.stringify(devices));
    expect(results).toMatchObject([
      { ...common, backend: 'wasm', threads: 2, deviceKind: 'hardware' },
      {
        ...common,
        backend: 'webgpu',
        clock: 'device',
        deviceKind: onSwiftShader ? 'software' : 'hardware',
      },
    ]);
    expect(run?.command).toContain('--browser');
    expect(readFileSync(join(out, 'report.html'), 'utf8')).toContain(results[1].deviceKind);
  });
});
