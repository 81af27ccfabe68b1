import { LowbitError } from '@lowbit/core';
import { compare } from '@lowbit/reports';
import { isBroken } from '@lowbit/tasks/finetune/check';
import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { testDevice } from '../../packages/select/test/test-device.ts';
import { row, source } from '../../reports/test/fixtures.ts';
import { statisticsOf } from '../scripts/tensor-statistics.ts';
import { builtinCatalog } from '../src/config.ts';
import { resume, rowOf } from '../src/measure/measurement.ts';
import { planCases } from '../src/plan.ts';
import { deviceTarget } from '../src/workers/routes.ts';
import { WorkerServer } from '../src/workers/server.ts';
import { realisticHeads, realisticLayer } from '../src/workloads/realistic.ts';

const recordPath = new URL(
  '../../reports/recorded/accuracy/realistic-inputs.json',
  import.meta.url,
);
const record = JSON.parse(readFileSync(recordPath, 'utf8'));
const { workloads } = builtinCatalog;
const target = deviceTarget(await testDevice());
const serverOn = (opened) => new WorkerServer({ workloads, open: async () => opened });
const caseOf = (name: string, set: object) => planCases(workloads, { patterns: [name], set })[0];
const small = { m: [16], n: [16], k: [64] };

it('generates the tensors whose statistics are recorded beside real ones', () => {
  const [matrix, heads] = [
    [256, 256],
    [1, 2, 256, 64],
  ];
  const statistics = statisticsOf([
    realisticLayer({ x: matrix, w: matrix, dy: matrix }),
    realisticHeads({ q: heads, k: heads, v: heads, dout: heads }),
  ]);
  expect(statistics).toEqual(record.statistics.Generated);
  for (const name of [
    'x.largestColumn',
    'x.peak',
    'dy.largestRow',
    'k.meanShare',
    'scores.sinkShare',
  ]) {
    const real = ['SmolLM2-135M', 'GPT-2'].map((model) => record.statistics[model][name]);
    expect(statistics[name], name).toBeGreaterThan(0.8 * Math.min(...real));
    expect(statistics[name], name).toBeLessThan(1.25 * Math.max(...real));
  }
});

it('holds within the default budgets just the methods that keep real models', () => {
  for (const [family, methods] of [
    ['fqt', record.recipes],
    ['attention', record.attention],
  ]) {
    for (const { method, bits, gaussian, realistic, models } of methods) {
      const errors = { error: { relativeL1: gaussian }, realisticError: { relativeL1: realistic } };
      const [{ pastBudget = false }] = compare([
        source('A', [row(`${family}/${method}`, 1, errors)]),
      ]).rows;
      const ruins = Object.entries(models).some(([name, { loss, cosine = 1 }]) =>
        isBroken({ f32Loss: methods[0].models[name].loss, loss, cosine }),
      );
      expect(pastBudget, `${method} ${bits}`).toBe(ruins);
    }
  }
});

describe('the realistic error of a row', () => {
  const server = serverOn(target);

  it('shows the harm of one scale for a tensor, which Gaussian inputs hide', async () => {
    const [qat, int8] = [
      await server.prepare(caseOf('fqt/qat', small)),
      await server.prepare(caseOf('fqt/int8', small)),
    ];
    expect(qat.error.relativeL1).toBeLessThan(0.02);
    expect(qat.realisticError.relativeL1).toBeGreaterThan(0.3);
    expect(int8.realisticError.relativeL1).toBeLessThan(0.02);
  });

  it('is the same at any timed size, follows the settings, and is only in two families', async () => {
    const errorOf = async (name: string, set: object) =>
      (await server.prepare(caseOf(name, set))).realisticError?.relativeL1;
    const fourBits = await errorOf('fqt/shiftquant', small);
    expect(await errorOf('fqt/shiftquant', { ...small, m: [3] })).toBe(fourBits);
    expect(await errorOf('fqt/shiftquant', { ...small, bits: [8] })).toBeLessThan(fourBits / 2);
    expect(await errorOf('gemm/int8', small)).toBeUndefined();
  });

  it.each([1, 24])('is finite for attention with heads of %i', async (dim) => {
    const set = { heads: [1], seq: [4], dim: [dim] };
    const { realisticError } = await server.prepare(caseOf('attention/train-f32', set));
    expect(realisticError.relativeL1).toBeLessThan(1e-4);
  });

  it('is saved, resumed, and not measured again by a later process', async () => {
    const item = caseOf('fqt/int8', small);
    const checked = await server.prepare(item);
    const measurement = { item, target: { device: target.info }, samplesNs: [] };
    resume(measurement, rowOf({ ...measurement, checked }, workloads));
    const sizes = [];
    const routes = (workload, problem) => (
      sizes.push(problem.params.m),
      target.routes(workload, problem)
    );
    const later = await serverOn({ ...target, routes }).prepare(item, measurement.checked);
    expect([later.realisticError, sizes]).toEqual([checked.realisticError, [16]]);
  });

  it('is absent where a target cannot take the inputs, and a crash on them fails the row', async () => {
    const failing = (error: Error) => {
      const routes = (workload, problem) =>
        problem.params.m === 16 ? target.routes(workload, problem) : Promise.reject(error);
      return serverOn({ ...target, routes }).prepare(caseOf('fqt/f32', small));
    };
    const refused = await failing(new LowbitError('unsupported', 'too wide'));
    expect([refused.status, refused.realisticError]).toEqual(['ok', undefined]);
    expect(await failing(new Error('lost'))).toMatchObject({
      status: 'error',
      reason: 'on realistic inputs: lost',
    });
  });
});
