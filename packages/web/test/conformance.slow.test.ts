import type { CaseResult } from '@lowbit/conformance';
import { describe, expect, onTestFinished, test } from 'vitest';
import { findChromium } from '../src/node/chromium.ts';
import { openSession } from '../src/node/session.ts';
import { RemoteSide } from '../src/remote-side.ts';

const exactCases = /^((prepack and )?gemm .* i32 |convert |peak )/;

const exactDigests = (results: CaseResult[]) =>
  results.filter(({ name, digest }) => exactCases.test(name) && digest !== undefined);

describe.skipIf(!findChromium())('in Chromium', () => {
  test('wasm and webgpu conform, and their integer results are the same bits', async () => {
    const { connect, close } = await openSession();
    onTestFinished(close);
    const [wasm, webgpu] = await Promise.all(
      ['wasm', 'webgpu'].map(async (backend) => {
        const report = await new RemoteSide({ backend, threads: 2, connect }).verify();
        if (report.status !== 'ok') throw new Error(report.reason);
        const failures = report.results.filter(({ status }) => status !== 'passed');
        expect.soft(failures, backend).toEqual([]);
        return exactDigests(report.results);
      }),
    );
    expect(wasm.length).toBeGreaterThan(100);
    expect(webgpu).toEqual(wasm);
  });
});
