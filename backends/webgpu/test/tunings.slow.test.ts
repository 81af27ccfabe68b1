// Every tuning that a GPU may be given. A software adapter is never timed, so each is forced here.
import { runConformance } from '@lowbit/conformance';
import { describe, expect, onTestFinished, test } from 'vitest';
import { largeMatrixTiles } from '../src/ops/gemm/shapes.ts';
import type { DriverOptions } from '../src/open.ts';
import { floatTunings, type Offer } from '../src/tune.ts';
import type { Fragment, MatrixTile, Tuning } from '../src/tuning.ts';
import { hardware, hasAdapter, openTestDevice } from './adapter.ts';
import { gpuWithMatrices } from './stand-in-matrices.ts';

/** One tile is made enough for the large ones, so that small cases reach them. */
function forced(changes: (offer: Offer) => Partial<Tuning>): DriverOptions {
  const tuning = (offer: Offer) => ({
    ...floatTunings(offer)[0],
    minLargeTiles: 1,
    ...changes(offer),
  });
  return { defaultLimits: false, tuning };
}

/** Each name must start that of one case at least. */
async function expectCases(options: DriverOptions, variant: string, starts: string[]) {
  const device = await openTestDevice(options);
  onTestFinished(() => device.close());
  const filter = (name: string) => starts.some((start) => name.startsWith(start));
  const { results } = await runConformance(device, { filter });
  expect(device.info.variant).toBe(variant);
  expect(results.filter(({ status }) => status !== 'passed')).toEqual([]);
  expect(starts.filter((start) => !results.some(({ name }) => name.startsWith(start)))).toEqual([]);
}

const largeBytes = ['gemm 1x70x70x300 a=i8', 'gemm 1x70x67x257 a=i4'];

describe.skipIf(!hasAdapter)('webgpu conforms', () => {
  test('with double-buffered tiles, and two blocks in a lane of attention', () =>
    expectCases(
      forced(() => ({ panels: 2 })),
      'dot4',
      [
        ...largeBytes,
        'attention i8 heads=2x6/2 tokens=33x150',
        'attention i8 heads=1x1/1 tokens=129x129',
        'attention-backward heads=1x2/2 tokens=150x33',
        'attention-backward heads=2x6/2 tokens=33x150',
      ],
    ));

  test('with codes summed in f32', () =>
    expectCases(
      forced(() => ({ codesAsFloats: true })),
      'f32-sums',
      [
        ...largeBytes,
        // These are past the 1,024 terms that f32 holds, and the last is past 2^24 too.
        'gemm 1x13x19x2049 a=i8',
        'prepack and gemm 1x13x19x4100',
        'gemm 1x13x5x2500 a=i8',
        'attention i8 heads=1x1/1 tokens=40x200',
        'peak i8',
      ],
    ));

  const withTile = async (largeTile: MatrixTile, info = {}): Promise<DriverOptions> => ({
    ...forced(({ fragment }) => ({ matrices: { fragment: fragment as Fragment, largeTile } })),
    gpu: await gpuWithMatrices(info),
  });

  test.each(largeMatrixTiles.slice(1))(
    'with matrices in tiles of $rows x $cols, $down x $across subgroups',
    async (tile) => expectCases(await withTile(tile), 'subgroup-matrix', largeBytes),
  );

  test('with matrices that pass the self-check, in small tiles and in attention too', async () =>
    expectCases(await withTile(largeMatrixTiles[0], hardware), 'subgroup-matrix', [
      ...largeBytes,
      'gemm 2x19x150x301 a=i8',
      'peak i8',
      'attention i8 heads=2x6/2 tokens=33x150',
      'attention i8 heads=1x1/1 tokens=20x70 dim=96',
      'attention i8 heads=1x1/1 tokens=37x140 dim=32/32 groups=1/1 with NaN',
      'attention-forward i8 heads=9x2/1 tokens=35x131',
    ]));
});
