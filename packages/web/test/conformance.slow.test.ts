import type { CaseResult } from '@lowbit/conformance';
import type { Case } from '@lowbit/conformance/case';
import { allCases } from '@lowbit/conformance/ops/index';
import { ofEachOp, sizeOf, spread } from '@lowbit/conformance/sample';
import { opNames } from '@lowbit/core';
import { describe, expect, onTestFinished, test } from 'vitest';
import { BrowserWorker } from '../src/browser-worker.ts';
import { findChromium } from '../src/node/chromium.ts';
import { openSession } from '../src/node/session.ts';

// Node runs every case on the same modules and the same WGSL compiler. Here a sample shows that each
// kernel also works in a browser.
const cases = allCases();
const small = cases.filter((item) => sizeOf(item) <= 20_000 && !item.nonFinite);

const exact = spread(
  small.filter(({ spec }) => spec.op === 'gemm' && spec.result === 'i32'),
  12,
);
/** Their spec is the product that reads the packed codes. */
const prepacking = spread(
  cases.filter(({ name }) => name.startsWith('prepack ')),
  2,
);
const sample = [...ofEachOp(small, 2), ...exact, ...prepacking];
/** Only large cases are shared out among threads. */
const large = ofEachOp(
  cases.filter((item) => sizeOf(item) > 60_000),
  1,
);

function patternFor(chosen: Case[]): string {
  const names = chosen.map(({ name }) => name.replace(/[^\w ]/g, '\\$&'));
  return `^(driver .*|peak .*|${names.join('|')})$`;
}

const exactDigests = (results: CaseResult[]) =>
  results.filter(({ name }) => exact.some((item) => item.name === name));

describe.skipIf(!findChromium())('in Chromium', () => {
  test('wasm and webgpu run every kernel, and their integer results are the same bits', async () => {
    const { connect, close } = await openSession();
    onTestFinished(close);
    const verify = async (backend: string, chosen: Case[]) => {
      const report = await new BrowserWorker({ backend, threads: 2, connect }).verify(
        patternFor(chosen),
      );
      if (report.status !== 'ok') throw new Error(report.reason);
      const { results } = report;
      expect
        .soft(
          results.filter(({ status }) => status !== 'passed'),
          backend,
        )
        .toEqual([]);
      const missing = opNames.filter(
        (op) => !results.some(({ name }) => name.startsWith(`${op} `)),
      );
      expect.soft(missing, backend).toEqual([]);
      return exactDigests(results);
    };
    const [wasm, webgpu] = await Promise.all([
      verify('wasm', [...sample, ...large]),
      verify('webgpu', sample),
    ]);
    expect(wasm.length).toBeGreaterThan(8);
    expect(webgpu).toEqual(wasm);
  });
});
