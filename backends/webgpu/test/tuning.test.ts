// How a tuning is chosen. tunings.slow.test.ts runs each.
import { describe, expect, onTestFinished, test } from 'vitest';
import type { WebGpuDriver } from '../src/driver.ts';
import { assembleShader } from '../src/shader.ts';
import { byteTunings, floatTunings, tune } from '../src/tune.ts';
import { portable, type Tuning } from '../src/tuning.ts';
import { hardware, hasAdapter, openTestDevice } from './adapter.ts';
import { gpuWithMatrices } from './stand-in-matrices.ts';

const fragment = { rows: 16, cols: 16, depth: 32, lanes: 32 };
const offer = { workgroupBytes: 49_152, fragment };

/** A driver whose products take `nsOf` for each unit of depth. */
function timedDriver(name: string, nsOf?: (tuning: Tuning, dtype: string) => number) {
  const [depths, buffers] = [new Set<number>(), new Set<object>()];
  let elapsed = 0;
  const driver = {
    info: { name, details: { vendor: name } },
    tuning: portable,
    alloc: () => [...buffers.add({})].at(-1),
    free: (buffer: object) => buffers.delete(buffer),
    kernels: {
      gemm({ a, k }) {
        const { tuning } = driver;
        return { launch: () => (depths.add(k), (elapsed = k * (nsOf?.(tuning, a.dtype) ?? 0))) };
      },
    },
    timeNs: nsOf && (async (enqueue: () => void) => (enqueue(), elapsed)),
  };
  return { driver: driver as unknown as WebGpuDriver, depths, buffers };
}

describe('timing', () => {
  test('finds the fastest ways for floats and for bytes, once', async () => {
    const nsOf = ({ panels, matrices }: Tuning, dtype: string) =>
      dtype === 'f32' ? 300 / panels : matrices?.largeTile.rows === 256 ? 10 : 100;
    const first = timedDriver('fast', nsOf);
    const tuning = await tune(first.driver, offer);
    expect(tuning).toMatchObject({ panels: 2, matrices: { fragment, largeTile: { rows: 256 } } });
    expect([[...first.depths], first.buffers.size]).toEqual([[64, 4096], 0]);
    const again = timedDriver('fast', nsOf);
    expect([await tune(again.driver, offer), again.depths.size]).toEqual([tuning, 0]);
  });

  test('gives a slow GPU short products, and floats where its dot product is slow', async () => {
    const { driver, depths } = timedDriver('slow', ({ largeBlocks, codesAsFloats }, dtype) =>
      dtype === 'f32' ? (largeBlocks ? 9e4 : 6e4) : codesAsFloats ? 7e4 : 3e5,
    );
    const tuning = await tune(driver, { workgroupBytes: 32_768 });
    expect(tuning).toMatchObject({ largeBlocks: false, codesAsFloats: true });
    expect([...depths]).toEqual([64, 256]);
  });

  test.each([
    [
      'gains that may be noise',
      ({ codesAsFloats, panels }: Tuning) => 102 - panels - +codesAsFloats,
    ],
    ['readings of zero', ({ matrices }: Tuning) => (matrices ? 0 : 100)],
    ['a clock that never runs', () => 0],
  ])('ignores %s', async (name, nsOf) => {
    expect(await tune(timedDriver(name, nsOf).driver, offer)).toEqual(floatTunings(offer)[0]);
  });

  test('goes by the vendor where there is no clock', async () => {
    for (const vendor of ['apple', 'intel']) {
      const { codesAsFloats, matrices } = await tune(timedDriver(vendor).driver, offer);
      expect([codesAsFloats, matrices]).toEqual([vendor === 'apple', undefined]);
    }
  });
});

test('no candidate needs more than the adapter has', () => {
  const least = { workgroupBytes: 16_384, fragment: { ...fragment, lanes: 64 } };
  expect(floatTunings(least).map(({ panels }) => panels)).toEqual([1, 1]);
  expect(byteTunings(portable, least).filter(({ matrices }) => matrices)).toEqual([]);
});

test('a loop over a constant is written out, and any other bound is refused', () => {
  const sources = [
    'fn f() { for (const i < N) { for (const j < 2) { if (i > j) { g(i, j); } } } }',
  ];
  const { code } = assembleShader({ sources, constants: { N: 3 } }, true);
  expect(code.match(/let [ij] = \du|g\(i, j\)/g)?.join(' ')).toBe(
    [0, 1, 2].map((i) => `let i = ${i}u let j = 0u g(i, j) let j = 1u g(i, j)`).join(' '),
  );
  expect(() => assembleShader({ sources }, true)).toThrow('N is not a constant');
});

test.skipIf(!hasAdapter)('a GPU whose matrices do not compile opens without them', async () => {
  const device = await openTestDevice({
    gpu: await gpuWithMatrices(hardware, (code) => code),
    defaultLimits: false,
    tuning: (offered) => ({
      ...(byteTunings(floatTunings(offered)[0], offered).findLast(
        (each) => !each.codesAsFloats,
      ) as Tuning),
      largeBlocks: false,
    }),
  });
  onTestFinished(() => device.close());
  expect(device.info).toMatchObject({ kind: 'hardware', variant: 'dot4' });
  expect(device.info.details?.matrixFailure).toContain('refused a command');
  expect([...(await device.tensor([3]).read())]).toEqual([3]);
});
