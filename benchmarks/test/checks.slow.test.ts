import { expect, it } from 'vitest';
import type { Params } from '../src/params.ts';
import { findWorkload, planCases } from '../src/plan.ts';
import { survey } from '../src/sizing/survey.ts';
import { suiteNames } from '../src/workload.ts';
import { builtinWorkloads } from '../src/workloads/index.ts';
import { misjudged, problemOf, smallProblem } from './checks-faults.ts';

it.each(builtinWorkloads)(
  "$name passes, but not scaled by 0.95, with a stale block, or with its baseline's answer",
  async (workload) => {
    expect(await misjudged(workload, smallProblem(workload))).toEqual([]);
  },
);

const edgeGraph = { nodes: 20_000, edges: 140_000 };

// At the suites' sizes a check samples, projects or turns to wasm, and a stale block is a far
// smaller part of the output.
it.each<[string, Params]>([
  ['gemm/int4', { m: 1024, n: 4096, k: 4096 }],
  ['fqt/one-bit', { m: 128, n: 128, k: 1024 }],
  ['attention/sage-vb', { heads: 4, seq: 1024, causal: true }],
  ['decode/sage-vt', { keys: 10_000 }],
  ['sequence/stamp', { tokens: 512, features: 512 }],
  ['sequence/ssdi8', { tokens: 512, heads: 8 }],
  ['graph/spmm-int4', edgeGraph],
  ['graph/tango', edgeGraph],
  ['graph/topgq-int4', edgeGraph],
  ['model/train-step', { context: 100 }],
  ['model/train-step', { model: 'tiny', weights: 'int4', recompute: true }],
  ['model/decode', { weights: 'int4', batch: 2 }],
  ['train/mlp-fqt', { batch: 256, width: 2048 }],
])('%s with %o refuses wrong answers, and passes the right one', async (name, given) => {
  const workload = findWorkload(builtinWorkloads, name);
  expect(await misjudged(workload, problemOf(workload, given))).toEqual([]);
});

it.each(suiteNames)(
  'the cases of the %s suite meet every contract, and edge fits a small board',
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
