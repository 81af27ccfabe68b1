// Times the plausible tunings once, as a device opens. Kernels are prepared synchronously, so this is
// the one moment at which they can wait for a clock, and a choice then holds for the device's life.
import type { GemmOperand, GemmSpec, Region } from '@lowbit/core';
import type { WebGpuDriver } from './driver.ts';
import { fitsMatrices, largeMatrixTiles } from './ops/gemm/shapes.ts';
import type { Allocation } from './queue.ts';
import { type Fragment, portable, type Tuning } from './tuning.ts';

/** What an adapter has beyond the least. */
export interface Offer {
  readonly workgroupBytes: number;
  readonly fragment?: Fragment;
}

/** The ways to multiply floats. In each list the first is kept unless another is clearly faster. */
export function floatTunings({ workgroupBytes }: Offer): Tuning[] {
  const base = { ...portable, workgroupBytes };
  const deeper = workgroupBytes >= 2 * portable.workgroupBytes;
  return [
    base,
    { ...base, largeBlocks: false },
    ...(deeper ? [{ ...base, panels: 2 as const }] : []),
  ];
}

export function byteTunings(base: Tuning, { workgroupBytes, fragment }: Offer): Tuning[] {
  const matrices = largeMatrixTiles.flatMap((largeTile) =>
    fragment && fitsMatrices(largeTile, fragment, workgroupBytes)
      ? [{ ...base, matrices: { fragment, largeTile } }]
      : [],
  );
  return [base, { ...base, codesAsFloats: true }, ...matrices];
}

/** Enough large tiles for the largest GPUs. */
const side = 2048;
/** A short product shows how deep the timed ones can be. */
const [shortDepth, leastDepth, mostDepth] = [64, 256, 4096];
/** Twenty ticks of a browser's coarse clock. */
const sampleNs = 2e6;
const rounds = 3;
const clearGain = 1.04;

type Clock = (enqueue: () => void) => Promise<number>;

function productOf(dtype: 'f32' | 'i8', k: number): GemmSpec {
  const operand: GemmOperand = { dtype, layout: 'rows', scales: 'none', offsets: false };
  return { op: 'gemm', batch: 1, m: side, n: side, k, a: operand, b: operand, result: 'f32' };
}

/** The least time of the product under each tuning, or Infinity where the clock gave none. */
async function timesOf(driver: WebGpuDriver, clock: Clock, spec: GemmSpec, tunings: Tuning[]) {
  // A new buffer holds zeros, and no kernel's time depends on its values.
  const [a, c] = [spec.k, side].map((cols): Region<Allocation> => {
    const byteLength = 4 * side * cols;
    return { buffer: driver.alloc(byteLength), byteOffset: 0, byteLength };
  });
  const kernels = tunings.map((tuning) => {
    driver.tuning = tuning;
    return driver.kernels.gemm?.(spec);
  });
  let least = tunings.map(() => Infinity);
  for (let round = 0; round < rounds; round++) {
    const times = await Promise.all(
      kernels.map((kernel) => clock(() => kernel?.launch({ a, b: a, c }, {}))),
    );
    least = least.map((ns, i) => Math.min(ns, times[i] || Infinity));
  }
  for (const { buffer } of [a, c]) driver.free(buffer);
  return least;
}

async function measure(driver: WebGpuDriver, clock: Clock, offer: Offer): Promise<Tuning> {
  const floats = floatTunings(offer);
  const [shortNs] = await timesOf(driver, clock, productOf('f32', shortDepth), [floats[0]]);
  const turns = Number.isFinite(shortNs) ? Math.ceil(sampleNs / shortNs) : Infinity;
  const depth = Math.min(mostDepth, Math.max(leastDepth, shortDepth * turns));
  const fastest = async (dtype: 'f32' | 'i8', tunings: Tuning[]) => {
    const times = await timesOf(driver, clock, productOf(dtype, depth), tunings);
    return tunings[times.reduce((best, ns, i) => (ns * clearGain < times[best] ? i : best), 0)];
  };
  return fastest('i8', byteTunings(await fastest('f32', floats), offer));
}

const remembered = new Map<string, Tuning>();

/** The fastest tuning of a GPU. It is measured once in a process. */
export async function tune(driver: WebGpuDriver, offer: Offer): Promise<Tuning> {
  const { info, timeNs } = driver;
  // Apple's GPUs are known to have no integer dot product.
  if (!timeNs)
    return { ...floatTunings(offer)[0], codesAsFloats: info.details?.vendor === 'apple' };
  const key = JSON.stringify([info, offer]);
  const tuning = remembered.get(key) ?? (await measure(driver, timeNs, offer));
  remembered.set(key, tuning);
  return tuning;
}
