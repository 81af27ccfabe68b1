import { Device, LowbitError, opNames } from '@lowbit/core';
import { reference } from '@lowbit/reference';
import { describe, expect, it } from 'vitest';
import { runConformance } from '../src/index.ts';
import { allCases } from '../src/ops/index.ts';
import { ofEachOp, sampleFilter } from '../src/sample.ts';

/** The reference, with one kernel's launch replaced. */
async function faultyDevice(op, launch) {
  const driver = await reference.open({});
  const prepare = (spec) => ({
    launch: (regions, scalars) =>
      launch({
        spec,
        regions,
        scalars,
        run: (s = spec, x = scalars) => driver.kernels[op](s).launch(regions, x),
      }),
  });
  const kernels = { ...driver.kernels, [op]: prepare };
  return Device.open({ name: 'faulty', open: async () => ({ ...driver, kernels }) });
}

const floats = ({ buffer, byteOffset, byteLength }) =>
  new Float32Array(buffer.buffer, byteOffset, byteLength / 4);

describe('the conformance suite', () => {
  it('passes the reference on cases of each op, and leaves no tensor behind', async () => {
    const device = await Device.open(reference);
    const report = await runConformance(device, { filter: sampleFilter(8) });
    expect(report.passed).toBeGreaterThan(ofEachOp(allCases(), 8).length);
    expect(report.results.filter(({ status }) => status !== 'passed')).toEqual([]);
    expect(device.memory().liveBytes).toBe(0);
  });

  it('covers every op, under names that differ', () => {
    const names = allCases().map(({ name }) => name);
    expect(names.filter((name, i) => names.indexOf(name) !== i)).toEqual([]);
    expect(new Set(names.map((name) => name.split(' ')[0]))).toEqual(new Set(opNames));
  });

  it.each([
    [
      'a write past the output',
      'center',
      'center 2x37x3',
      /wrote outside y/,
      ({ run, regions: { y } }) => {
        run();
        y.buffer[y.byteOffset + y.byteLength] = 0;
      },
    ],
    [
      'a changed input',
      'center',
      'center 2x37x3',
      /changed its input x/,
      ({ run, regions }) => {
        run();
        floats(regions.x)[0] = 1;
      },
    ],
    ['an unwritten output', 'gemm', /^gemm 1x1x1x1 a=f32/, /is NaN/, () => undefined],
    [
      'laundered NaN',
      'quantize',
      /^quantize symmetric-8 .* with NaN/,
      /scales\[0\] is 1/,
      ({ run, regions }) => {
        run();
        floats(regions.scales)[0] = 1;
      },
    ],
    [
      'other random numbers',
      'quantize',
      /^quantize affine-8 2x3x77.*stochastic/,
      /codes/,
      ({ run, spec, scalars }) => run(spec, { ...scalars, key1: 1 }),
    ],
    [
      'a missing mask',
      'attention',
      /^attention .*tokens=33x150/,
      /out/,
      ({ run, spec }) => run({ ...spec, causal: false }),
    ],
    [
      'a step that is 1% short',
      'optimizer-step',
      /^optimizer.*8x256/,
      /weights/,
      ({ run, spec, scalars }) => run(spec, { ...scalars, stepSize: scalars.stepSize * 0.99 }),
    ],
  ])('catches %s', async (_, op, filter, reason, launch) => {
    const { results } = await runConformance(await faultyDevice(op, launch), { filter });
    expect(results.length).toBeGreaterThan(0);
    for (const result of results) {
      expect(result).toMatchObject({ status: 'failed', reason: expect.stringMatching(reason) });
    }
  });

  it('accepts a refusal of non-finite input, and of nothing else', async () => {
    const device = await faultyDevice('center', () => {
      throw new LowbitError('non-finite', 'met NaN');
    });
    const { results } = await runConformance(device, { filter: /^center / });
    for (const { name, status } of results)
      expect(status).toBe(/with/.test(name) ? 'passed' : 'failed');
  });

  it('checks a fused op as its decomposition too, if the backend has the parts', async () => {
    const filter = /^encoding-gemm 3x5x7/;
    const faulty = await faultyDevice('reduce', () => undefined);
    expect((await runConformance(faulty, { filter })).results).toMatchObject([
      { status: 'failed', reason: expect.stringMatching(/^as its decomposition: largest/) },
    ]);
    const driver = await reference.open({});
    const kernels = { 'encoding-gemm': driver.kernels['encoding-gemm'] };
    const bare = await Device.open({ name: 'bare', open: async () => ({ ...driver, kernels }) });
    expect(await runConformance(bare, { filter })).toMatchObject({ passed: 1, failed: 0 });
  });

  it('keeps unsupported apart from passed and failed', async () => {
    const driver = await reference.open({});
    const device = await Device.open({
      name: 'bare',
      open: async () => ({ ...driver, kernels: {} }),
    });
    expect(await runConformance(device, { filter: /^peak/ })).toMatchObject({
      passed: 0,
      failed: 0,
      unsupported: 2,
    });
  });
});
