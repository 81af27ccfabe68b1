import { LowbitError } from '@lowbit/core';
import { mkdtempSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterEach, beforeEach, expect, it, vi } from 'vitest';
import { recordingCuda } from './recording-gpu.ts';

const side = { dtype: 'i8', layout: 'rows', scales: 'row', offsets: false } as const;
const productOf = (size: number) =>
  ({ op: 'gemm', batch: 1, m: size, n: size, k: size, a: side, b: side, result: 'f32' }) as const;
const [likeliest, unlikeliest] = ['wideGemmInt8', 'gemmInt8Small'];

let cache: string;
beforeEach(
  () => void vi.stubEnv('LOWBIT_CACHE_DIR', (cache = mkdtempSync(join(tmpdir(), 'lowbit-')))),
);
afterEach(() => {
  vi.unstubAllEnvs();
  rmSync(cache, { recursive: true });
});

/** What a new device launches for a product, on a GPU whose clock favours one kernel. */
function choose({ fastest = unlikeliest, wrong = '', size = 8192, facts = {}, own = {} } = {}) {
  const hardware = { arch: 80, multiprocessors: 108, driverVersion: 12_000, emulated: false };
  const { driver, gpu, launched, calls } = recordingCuda({ ...hardware, ...facts });
  let timings = 0;
  calls.length = 0;
  Object.assign(gpu, own, {
    timeNow(enqueue: () => void) {
      timings++;
      launched.clear();
      enqueue();
      return launched.has(fastest) ? 1 : 2;
    },
    readWordNow() {
      const digest = Number(launched.has(wrong));
      launched.clear();
      return digest;
    },
  });
  const kernel = driver.prepare(productOf(size));
  const count = (call: string) => calls.filter((name) => name === call).length;
  expect(count('free')).toBe(count('allocate'));
  launched.clear();
  kernel.launch({}, {});
  return { kernel: [...launched].join(), timed: timings > 0 };
}

it('times the candidates once, and remembers the winner for that shape, GPU and driver', () => {
  expect(choose()).toEqual({ kernel: unlikeliest, timed: true });
  const fastest = 'gemmInt8Large';
  expect(choose({ fastest })).toEqual({ kernel: unlikeliest, timed: false });
  const others = [
    { size: 4096 },
    { facts: { name: 'other' } },
    { facts: { driverVersion: 13_000 } },
  ];
  for (const other of others)
    expect(choose({ fastest, ...other })).toEqual({ kernel: fastest, timed: true });
  expect(choose({ fastest }).kernel).toBe(unlikeliest);
});

it('gives nearly equal shapes one winner', () => {
  choose();
  expect(choose({ fastest: likeliest, size: 8000 })).toEqual({ kernel: unlikeliest, timed: false });
});

it('passes over a faster candidate whose result differs', () => {
  expect(choose({ wrong: unlikeliest })).toEqual({ kernel: likeliest, timed: true });
});

it('times neither a small product nor an emulated device', () => {
  expect(choose({ size: 256 }).timed).toBe(false);
  expect(choose({ facts: { emulated: true } })).toEqual({ kernel: likeliest, timed: false });
});

it('takes the likeliest, and remembers nothing, if memory is too short to time them', () => {
  const allocate = () => {
    throw new LowbitError('out-of-memory', 'full');
  };
  expect(choose({ own: { allocate } })).toEqual({ kernel: likeliest, timed: false });
  expect(choose({ size: 16_384 })).toEqual({ kernel: likeliest, timed: false });
  expect(choose().timed).toBe(true);
});

it('times again after damage to the cache, and does without one that it cannot write', () => {
  choose();
  const folder = join(cache, 'cuda', 'sm_80');
  writeFileSync(join(folder, readdirSync(folder)[0]), '\0\xff half a lin');
  expect(choose()).toEqual({ kernel: unlikeliest, timed: true });
  expect(choose().timed).toBe(false);
  rmSync(folder, { recursive: true });
  writeFileSync(folder, 'no folder');
  expect(choose()).toEqual({ kernel: unlikeliest, timed: true });
});
