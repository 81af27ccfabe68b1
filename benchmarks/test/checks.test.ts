import { errorMetrics, fromBf16, normalValues, toBf16 } from '@lowbit/core';
import { describe, expect, it } from 'vitest';
import { blockFault } from '../src/checks/blocks.ts';
import { compare } from '../src/checks/compare.ts';
import { productOf, times } from '../src/checks/factors.ts';
import { launchesOf } from '../src/checks/oracle.ts';
import type { Params } from '../src/params.ts';
import { findWorkload, planCases } from '../src/plan.ts';
import { floatsOf } from '../src/tensors.ts';
import { Sampler } from '../src/workers/sampler.ts';
import { type Outputs, type PreparedCase } from '../src/workload.ts';
import { builtinWorkloads } from '../src/workloads/index.ts';
import { smallProblem, solve } from './checks-faults.ts';

async function solved(name: string, given: Params = {}, generated = true) {
  const workload = findWorkload(builtinWorkloads, name);
  const problem = smallProblem(workload, given, generated);
  return {
    outputs: await solve(workload, problem),
    judge: async (actual: Outputs) => (await workload.check(actual, problem, 0)).wrong,
  };
}

describe('checks', () => {
  it.each([
    ['gemm/f32', 'gemm/int8'],
    ['fqt/psq', 'fqt/ptq'],
    ['attention/sage-vb', 'attention/sage-b'],
    ['attention/sage-b', 'attention/sage-t'],
    ['optimizer/adamw-4bit', 'optimizer/adamw-4bit-block'],
    ['quantize/affine-row', 'quantize/affine-tensor'],
    ['graph/topgq-int4', 'graph/topgq'],
  ])('%s refuses the answer of %s', async (name, other) => {
    const { outputs } = await solved(other);
    expect(await (await solved(name)).judge(outputs)).toMatch(/off by|adds up/);
  });

  it('sees a zeroed row of attention that is not sampled', async () => {
    const { outputs, judge } = await solved('attention/sage-vb');
    outputs.out.fill(0, 24 * 37, 24 * 38);
    expect(await judge(outputs)).toContain('adds up to 0.00, not 1.00, in head 0, query 37');
  });

  it.each<[string, Params, boolean]>([
    ['quantize/affine-block', { rounding: 'stochastic', bits: 2 }, true],
    ['quantize/affine-tensor', { rounding: 'stochastic', bits: 1 }, true],
    ['quantize/symmetric-column', { rows: 1 }, true],
    ['quantize/symmetric-column', { rows: 13, cols: 16_384 }, true],
    ['fqt/ptq', { bits: 2 }, true],
    ['gemm/int8', { m: 1, n: 1, k: 1, prepacked: true }, true],
    ['attention/sage-vt', { seq: 70, keys: 3, dim: 1 }, true],
    ['attention/sage-vb', { heads: 1, seq: 64, keys: 16_384, dim: 64, causal: false }, true],
    ['optimizer/flash-adamw', { rows: 1001, cols: 401, steps: 3 }, false],
    ['optimizer/adamw-4bit', { rows: 1, cols: 1, lr: 0 }, true],
    ['optimizer/lpmm-adamw', { lr: 1e-6 }, true],
  ])('passes %s with %o', async (name, given, generated) => {
    const { outputs, judge } = await solved(name, given, generated);
    expect(await judge(outputs)).toBeUndefined();
  });

  it.each(['gemm/int4', 'fqt/shiftquant', 'fqt/one-bit', 'graph/topgq-int4'])(
    "%s passes a user's bf16 values, of which many lie between two codes",
    async (name) => {
      const workload = findWorkload(builtinWorkloads, name);
      const problem = smallProblem(workload, { nodes: 250 }, false);
      for (const values of Object.values(problem.inputs).map(floatsOf))
        values.set(values.map((value) => fromBf16(toBf16(value))));
      const { wrong } = await workload.check(await solve(workload, problem), problem, 0);
      expect(wrong).toBeUndefined();
    },
  );

  it('gets the same codes from wasm as from the reference', async () => {
    const workload = findWorkload(builtinWorkloads, 'fqt/psq');
    const problem = smallProblem(workload);
    const rowSumsBy = async (large: boolean) => {
      const launches = await launchesOf('gemm', large, (device) =>
        (workload.prepare(device, problem) as PreparedCase).run(),
      );
      return launches
        .flatMap((launch) => Object.values(productOf(launch)))
        .flatMap((factor) => [...times(factor, new Float64Array(4 * factor.depth).fill(1))]);
    };
    const [actual, expected] = [await rowSumsBy(true), await rowSumsBy(false)];
    expect(expected).toHaveLength(4 * 2 * (70 + 130 + 160));
    expect(errorMetrics(actual, expected).relativeL2).toBeLessThan(1e-3);
  });
});

describe('a coarse method', () => {
  const [rows, rowWidth] = [256, 128];
  const exact = normalValues(rows * rowWidth, { seed: 1 });
  const expected = exact.map((value) => 2 * Math.round(value / 2));
  const judged = (actual: Float32Array) => ({ label: 'y', actual, expected, exact });

  it('may have a code in a hundred flipped', () => {
    const flipped = expected.map((value, i) =>
      i % 101 === 0 ? value + 2 * Math.sign(exact[i] - value) : value,
    );
    expect(compare(judged(flipped)) ?? blockFault(judged(flipped))).toBeUndefined();
  });

  it.each([0.95, 1.05])('may not be scaled by %d', (factor) => {
    expect(compare(judged(expected.map((value) => factor * value)))).toBe(
      `y is off by a factor of ${factor.toPrecision(3)}`,
    );
  });

  it('may lose a whole drawn row, but not a part of one', () => {
    const without = (count: number) => judged(exact.slice().fill(0, rowWidth, rowWidth + count));
    const drawn = { expected: exact, rowWidth };
    expect(blockFault({ ...without(rowWidth), ...drawn })).toBeUndefined();
    expect(blockFault({ ...without(64), ...drawn })).toContain('in the values from 128');
    expect(blockFault({ ...without(rowWidth), expected: exact })).toContain('from 128');
  });
});

describe('plans', () => {
  const names = (...patterns: string[]) =>
    planCases(builtinWorkloads, { patterns }).map(({ workload }) => workload);

  it('match names, families, methods and globs', () => {
    expect(names('optimizer/adamw-4bit')).toEqual(['optimizer/adamw-4bit']);
    const products = ['f32', 'int8', 'int4', 'binary', 'bf16', 'grouped'].map(
      (method) => `gemm/${method}`,
    );
    expect(names('psq', 'gemm/', 'gemm/*')).toEqual([...products, 'fqt/psq']);
  });

  it('hold a workload outside the suite only if it is asked for', () => {
    expect(names()).not.toContain('train/mlp');
    expect(names('train')).toContain('train/mlp');
  });

  it('sweep each key over the workloads that have it', () => {
    const cases = planCases(builtinWorkloads, {
      patterns: ['fqt/f32', 'ptq', 'psq'],
      set: { m: ['1', '2'], bits: ['4', '8'] },
    });
    expect(cases).toHaveLength(2 + 4 + 4);
  });
});

describe('the sampler', () => {
  it('batches quick runs, so that a fixed cost of timing does not show', async () => {
    const route = {
      outputs: async () => ({}),
      timeNs: async (count: number) => 5000 + 100 * count,
    };
    const samples = await new Sampler(route, { warmUpMs: 1, batchMs: 1 }).sample(0);
    expect(Math.max(...samples)).toBeLessThan(101);
  });

  it('does not count a cold first run', async () => {
    const times = [400e6, 20e6, 20e6];
    const route = { outputs: async () => ({}), timeNs: async () => times.shift() ?? 20e6 };
    const samples = await new Sampler(route, { warmUpMs: 0, batchMs: 1 }).sample(0);
    expect(new Set(samples)).toEqual(new Set([20e6]));
  });
});
