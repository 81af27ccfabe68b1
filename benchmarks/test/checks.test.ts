import { openDevice } from '@lowbit/select';
import { describe, expect, it } from 'vitest';
import { trialOutputs } from '../src/contender.ts';
import { type Params, resolveParams } from '../src/params.ts';
import { findWorkload, planCases } from '../src/plan.ts';
import { Sampler } from '../src/sampler.ts';
import { survey } from '../src/survey.ts';
import { generateInputs } from '../src/tensors.ts';
import { type Outputs, suiteNames } from '../src/workload.ts';
import { builtinWorkloads } from '../src/workloads/index.ts';

/** Ragged, and large enough for the matrices to be made of repeats. */
const sizes = {
  m: 70,
  n: 130,
  k: 90,
  heads: 2,
  kvHeads: 1,
  seq: 70,
  keys: 133,
  dim: 24,
  causal: true,
  rows: 270,
  cols: 256,
  batch: 2,
  height: 7,
  width: 9,
  channels: 6,
  tokens: 130,
  features: 40,
  headDim: 16,
  stateDim: 16,
  chunk: 32,
  nodes: 500,
  edges: 2000,
  hidden: 32,
  tensors: 5,
};

async function solve(name: string, given: Params = {}, generated = true) {
  const workload = findWorkload(builtinWorkloads, name);
  const params = resolveParams(workload.params, { ...sizes, ...given });
  const problem = { params, inputs: generateInputs(workload, params), generated, seed: 0 };
  const device = await openDevice('wasm', { threads: 1 });
  const outputs = await trialOutputs(device, await workload.prepare(device, problem));
  await device.close();
  return {
    outputs,
    judge: async (actual: Outputs) => (await workload.check(actual, problem, 0)).wrong,
  };
}

describe('checks', () => {
  it.each(builtinWorkloads.map(({ name }) => name))(
    '%s passes, but not with 16 wrong values',
    async (name) => {
      const { outputs, judge } = await solve(name);
      expect(await judge(outputs)).toBeUndefined();
      const last = Object.values(outputs).at(-1) as Float32Array;
      const start = Math.floor(0.6 * last.length);
      last.fill(
        name.startsWith('optimizer')
          ? 0
          : 4 * Math.max(...last.subarray(start, start + 16).map(Math.abs)),
        start,
        start + 16,
      );
      expect(await judge(outputs)).toBeTypeOf('string');
    },
  );

  it.each([
    ['gemm/int8', 'gemm/f32'],
    ['gemm/f32', 'gemm/int8'],
    ['fqt/psq', 'fqt/ptq'],
    ['fqt/psq', 'fqt/f32'],
    ['attention/sage-vb', 'attention/sage-b'],
    ['attention/sage-b', 'attention/sage-t'],
    ['attention/sage-t', 'attention/f32'],
    ['optimizer/adamw-4bit', 'optimizer/adamw-4bit-block'],
    ['optimizer/adamw-8bit', 'optimizer/adamw-f32'],
    ['quantize/affine-row', 'quantize/affine-tensor'],
  ])('%s refuses the answer of %s', async (name, other) => {
    expect(await (await solve(name)).judge((await solve(other)).outputs)).toMatch(/off by|adds up/);
  });

  it('sees a zeroed row of attention that is not sampled', async () => {
    const { outputs, judge } = await solve('attention/sage-vb');
    outputs.out.fill(0, 24 * 37, 24 * 38);
    expect(await judge(outputs)).toContain('adds up to 0.00, not 1.00, in head 0, query 37');
  });

  it.each<[string, Params, boolean]>([
    ['quantize/affine-block', { rounding: 'stochastic', bits: 2 }, true],
    ['quantize/symmetric-column', { rows: 1 }, true],
    ['fqt/ptq', { bits: 2 }, true],
    ['gemm/int8', { m: 1, n: 1, k: 1, prepacked: true }, true],
    ['attention/sage-vt', { seq: 70, keys: 3, dim: 1 }, true],
    ['attention/sage-vb', { heads: 1, seq: 64, keys: 16_384, dim: 64, causal: false }, true],
    ['optimizer/flash-adamw', { rows: 1001, cols: 401, steps: 3 }, false],
    ['optimizer/adamw-4bit', { rows: 1, cols: 1, lr: 0 }, true],
  ])('passes %s with %o', async (name, given, generated) => {
    const { outputs, judge } = await solve(name, given, generated);
    expect(await judge(outputs)).toBeUndefined();
  });
});

describe('plans', () => {
  const names = (...patterns: string[]) =>
    planCases(builtinWorkloads, { patterns }).map(({ workload }) => workload);

  it('match names, families, methods and globs', () => {
    expect(names('optimizer/adamw-4bit')).toEqual(['optimizer/adamw-4bit']);
    const products = ['f32', 'int8', 'int4', 'binary'].map((method) => `gemm/${method}`);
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

  it.each(suiteNames)(
    'of the %s suite meet every contract, and edge fits a small board',
    async (suite) => {
      // Even an empty graph of a million nodes takes seconds to set up.
      const cases = planCases(builtinWorkloads, { suite }).filter(
        ({ params }) => !(Number(params.nodes) > 100_000),
      );
      for (const { workload, params } of cases) {
        const { bufferBytes, hostBytes } = await survey(
          findWorkload(builtinWorkloads, workload),
          params,
        );
        expect(bufferBytes.reduce((a, b) => a + b, hostBytes)).toBeLessThan(
          { edge: 2 ** 27, quick: 2 ** 30, full: 2 ** 30, gpu: 2 ** 34 }[suite],
        );
      }
    },
  );
});

describe('the sampler', () => {
  it('batches quick runs, so that a fixed cost of timing does not show', async () => {
    const runner = {
      outputs: async () => ({}),
      timeNs: async (count: number) => 5000 + 100 * count,
    };
    const samples = await new Sampler(runner, { warmUpMs: 1, batchMs: 1 }).sample(0);
    expect(Math.max(...samples)).toBeLessThan(101);
  });

  it('does not count a cold first run', async () => {
    const times = [400e6, 20e6, 20e6];
    const runner = { outputs: async () => ({}), timeNs: async () => times.shift() ?? 20e6 };
    const samples = await new Sampler(runner, { warmUpMs: 0, batchMs: 1 }).sample(0);
    expect(new Set(samples)).toEqual(new Set([20e6]));
  });
});
