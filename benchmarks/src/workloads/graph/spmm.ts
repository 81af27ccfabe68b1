import { type Device, errorMetrics, quantize, storedBytes, type Tensor } from '@lowbit/core';
import { DeviceGraph, spmm } from '@lowbit/graph';
import { degreeOf, neighboursOf } from '@lowbit/graph/graph';
import { blockFault } from '../../checks/blocks.ts';
import { compare } from '../../checks/compare.ts';
import { onWasm } from '../../checks/oracle.ts';
import { evenlySpread } from '../../checks/picks.ts';
import { param } from '../../params.ts';
import { floatsOf, normalTensor, uploadF32 } from '../../tensors.ts';
import { defineWorkload, type Problem } from '../../workload.ts';
import {
  edgeInputs,
  graphOf,
  graphParams,
  type GraphSize,
  million,
  powerLawEdges,
  scaling,
  small,
  storedEdges,
} from './inputs.ts';

type Sizes = GraphSize & { features: number };

/** What nearest rounding to codes up to `top` makes of `values`. `nudge` decides the ties. */
function rounder(values: Float32Array, top: number, nudge = 0): (value: number) => number {
  let largest = 0;
  for (let i = 0; i < values.length; i++) largest = Math.max(largest, Math.abs(values[i]));
  const step = largest / top || 1;
  return (value) => step * Math.round(value / step + nudge);
}

function prepare(device: Device, { params, inputs }: Problem<Sizes>, bits?: number) {
  const graph = new DeviceGraph(device, graphOf(inputs, params.nodes));
  const into = graph.adjacency('into');
  const stored = (floats: Tensor) =>
    bits ? quantize(floats, { kind: 'symmetric', bits, per: 'tensor' }) : floats;
  const { x, weights } = device.scope(() => {
    const factors = graph.columnFactors('gcn', 'into');
    return { x: stored(uploadF32(device, inputs.x)), weights: factors && stored(factors) };
  });
  const rowScales = graph.factors('gcn').outer;
  return {
    run: () => ({ y: spmm(into, x, { weights, rowScales }) }),
    stateBytes: () => storedBytes(x, weights),
  };
}

/** Plain sums give some rows, and every block is then compared with wasm's. */
async function check(y: Float32Array, problem: Problem<Sizes>, slack: number, bits?: number) {
  const { params, inputs } = problem;
  const { nodes, features } = params;
  const [graph, x] = [graphOf(inputs, nodes), floatsOf(inputs.x)];
  const rows = evenlySpread(nodes, 1024);
  const factors = new Float32Array(nodes).map((_, node) => degreeOf(graph, node) ** -0.5);
  const product = (feature: (value: number) => number, weight: (value: number) => number) =>
    rows.flatMap((row) =>
      Array.from({ length: features }, (_, column) =>
        neighboursOf(graph, row).reduce(
          (sum, from) =>
            sum + factors[row] * weight(factors[from]) * feature(x[from * features + column]),
          0,
        ),
      ),
    );
  const exact = product(Number, Number);
  const top = bits && 2 ** (bits - 1) - 1;
  const actual = rows.flatMap((row) => [...y.subarray(row * features, (row + 1) * features)]);
  const faultWith = (nudge: number) => {
    const expected = top ? product(rounder(x, top), rounder(factors, top, nudge)) : exact;
    return compare({ label: 'y', actual, expected, exact, slack });
  };
  const whole = await onWasm((device) => prepare(device, problem, bits).run());
  return {
    // Nodes of four times the least degree all weigh exactly half the top code: either way is right.
    wrong:
      (faultWith(1e-4) && faultWith(-1e-4)) ??
      (whole && blockFault({ label: 'y', actual: y, expected: whole.y, slack })),
    error: errorMetrics(actual, exact),
  };
}

function spmmWorkload(name: string, summary: string, bits?: number) {
  return defineWorkload<Sizes>({
    name: `graph/${name}`,
    summary,
    ...(bits && { baseline: 'graph/spmm' }),
    arithmetic: bits ? 'i8' : 'f32',
    params: { ...graphParams, features: param.size(128) },
    suites: { quick: [], full: [{}, million, ...scaling], edge: [small] },
    inputs: { x: ['nodes', 'features'], ...edgeInputs },
    outputs: { y: ['nodes', 'features'] },
    generate: (sizes) => ({
      x: normalTensor([sizes.nodes, sizes.features], 0),
      ...powerLawEdges(sizes),
    }),
    cost: (sizes) => ({
      ops: 2 * storedEdges(sizes) * sizes.features,
      bytesMoved: (4 + (bits ?? 32) / 8) * (sizes.nodes * sizes.features + storedEdges(sizes)),
    }),
    prepare: (device, problem) => prepare(device, problem, bits),
    check: ({ y }, problem, slack) => check(y, problem, slack, bits),
  });
}

export const spmmWorkloads = [
  spmmWorkload('spmm', "A GCN's weighted sparse product in f32"),
  spmmWorkload('spmm-int8', 'The same on features and weights that are 8-bit codes already', 8),
  spmmWorkload('spmm-int4', 'The same on 4-bit codes', 4),
];
