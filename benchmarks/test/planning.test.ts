import { memoryLimitBytes } from '@lowbit/core/machine-limits';
import { describe, expect, it } from 'vitest';
import { builtinCatalog } from '../src/config.ts';
import { planBuild } from '../src/gate/build-plan.ts';
import { byImportance } from '../src/measure/priority.ts';
import { groupCases, isBaselineOf, planCases } from '../src/plan.ts';
import { availableBytes } from '../src/sizing/memory.ts';
import { needsOf } from '../src/sizing/needs.ts';
import { scaleToFit } from '../src/sizing/scaling.ts';
import { sum } from '../src/tensors.ts';
import { builtinWorkloads as workloads } from '../src/workloads/index.ts';

const groupsOf = (options) => groupCases(workloads, planCases(workloads, options));
const shapeOf = ({ workload, params: { m, n, k, rows, cols } }) =>
  JSON.stringify([workload.split('/')[0], m, n, k, rows, cols]);

describe.each(['edge', 'gpu'])('the %s suite', (suite) => {
  it('keeps its sizes when families are named', () => {
    const sizes = new Set(planCases(workloads, { suite }).map(shapeOf));
    const named = planCases(workloads, { suite, patterns: ['gemm', 'optimizer', 'fqt'] });
    expect(named.map(({ workload }) => workload)).toContain('gemm/int4');
    expect(named.filter((item) => !sizes.has(shapeOf(item)))).toEqual([]);
  });
});

it.each(['quick', 'gpu'])('the gate runs named workloads that the %s suite leaves out', (suite) => {
  const inSuite = planCases(workloads, { suite }).map(({ workload }) => workload);
  const leftOut = workloads.find(({ name }) => !inSuite.includes(name)).name;
  const planned = (...patterns) =>
    planBuild(builtinCatalog, { patterns, suite }).cases.map(({ item }) => item);
  const cases = planned(inSuite[0], leftOut, 'of/another-build');
  expect(cases.map(({ workload }) => workload)).toContain(leftOut);
  expect(cases).toEqual(planCases(workloads, { patterns: [inSuite[0], leftOut], suite }));
  expect(planned('of/another-build')).toEqual([]);
});

it('says when a pattern has no sizes in the suite, and runs its defaults', () => {
  const notes = [];
  const lone = { ...workloads[0], name: 'mine/lone', suites: { edge: [] } };
  const cases = planCases([lone], {
    suite: 'edge',
    patterns: ['mine'],
    onNote: (note) => notes.push(note),
  });
  expect([cases.length, notes]).toEqual([1, [expect.stringContaining('no sizes for mine')]]);
});

describe.each(['quick', 'full', 'gpu'])('the order of the %s suite under a budget', (suite) => {
  const groups = groupsOf({ suite });
  const { steps, leading } = byImportance(groups, workloads);
  const baselineOf = ({ workload }) => workloads.find(({ name }) => name === workload).baseline;

  it('starts with one method and its baseline from each main family', () => {
    const first = steps.slice(0, leading);
    expect(first.map(([{ workload }]) => workload)).toEqual([
      'fqt/f32',
      'attention/f32',
      'optimizer/adamw-f32',
      'gemm/f32',
    ]);
    for (const [baseline, ...methods] of first)
      expect(methods.map(baselineOf)).toEqual([baseline.workload]);
  });

  it('holds every case, beside its baseline if its group has that', () => {
    for (const group of groups) {
      for (const item of group) {
        const baselines = group.filter((other) => isBaselineOf(other, item, workloads));
        const wanted = [item, ...baselines];
        expect(
          steps.some((step) => wanted.every((each) => step.includes(each))),
          item.workload,
        ).toBe(true);
      }
    }
  });
});

describe('scaling to a device', () => {
  const device = (bytes, kind = 'hardware') => ({
    device: { kind },
    worker: {
      hold: async (buffers) =>
        sum(buffers) > bytes ? { status: 'unsupported', code: 'out-of-memory' } : { status: 'ok' },
    },
  });
  const scale = (options, room, fixed = []) =>
    scaleToFit(groupsOf(options), workloads, fixed, { processes: 1, ...room });
  const cube = { patterns: ['gemm/f32', 'gemm/int8'], set: { m: [2048], n: [2048], k: [2048] } };
  const sizes = ({ groups }) => groups.flat().map(({ params: { m, n, k } }) => [m, n, k].join());

  it('leaves what fits, and halves a whole group until the smallest device holds it', async () => {
    expect(await scale(cube, { backends: [device(2 ** 30)] })).toMatchObject({ scaledCount: 0 });
    const scaled = await scale(cube, { backends: [device(2 ** 30), device(2 ** 24)] });
    expect(sizes(scaled)).toEqual(['512,512,512', '512,512,512']);
  });

  it('keeps the keys that the user set', async () => {
    expect(sizes(await scale(cube, { backends: [], maxBytes: 2 ** 23 }, ['m']))[0]).toBe(
      '2048,256,256',
    );
  });

  it('makes the whole gpu suite small for a software adapter', async () => {
    const { groups } = await scale({ suite: 'gpu' }, { backends: [device(2 ** 40, 'software')] });
    const names = (cases) => new Set(cases.map(({ workload }) => workload));
    expect(names(groups.flat())).toEqual(names(planCases(workloads, { suite: 'gpu' })));
    for (const item of groups.flat())
      expect(sum((await needsOf(item, workloads)).bufferBytes), item.workload).toBeLessThanOrEqual(
        2 ** 21,
      );
  });
});

it('does not take the caches of macOS for a full machine', () => {
  expect(availableBytes('linux', 2 ** 20)).toBe(2 ** 20);
  expect(availableBytes('darwin', 2 ** 20)).toBe(memoryLimitBytes() / 2);
});
