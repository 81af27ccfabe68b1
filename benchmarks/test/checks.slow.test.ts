import { expect, it } from 'vitest';
import type { Params } from '../src/params.ts';
import { findWorkload } from '../src/plan.ts';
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
