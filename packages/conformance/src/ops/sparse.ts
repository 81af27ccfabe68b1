import {
  type EdgeSoftmaxSpec,
  edgeWeightTypes,
  featureTypes,
  integerRange,
  type SddmmSpec,
  type SpmmSpec,
} from '@lowbit/core';
import type { Arrays } from '@lowbit/reference/arrays';
import { evaluate } from '@lowbit/reference/evaluate';
import { type Case, cycle, type Outcome, randomOperands, type SeededData } from '../case.ts';
import { expectClose, expectVisible } from '../compare.ts';

type Spec = SpmmSpec | SddmmSpec | EdgeSoftmaxSpec;
type Inputs = Record<string, Float32Array>;

/** Skewed degrees: a few rows are long, and many are empty. */
function graphInputs(spec: Spec, data: SeededData): Inputs {
  const { rows, edges } = spec;
  const inputs = randomOperands(spec, data);
  inputs.rowStarts = data
    .uniform(rows + 1, 0, 1)
    .map((u) => Math.floor(edges * u ** 6))
    .sort();
  inputs.rowStarts.fill(0, 0, 1).fill(edges, rows);
  if ('sources' in spec) inputs.columns = data.integers(edges, 0, spec.sources - 1);
  if ('edgeIds' in inputs) inputs.edgeIds = data.integers(edges, 0, edges - 1);
  if (spec.op === 'edge-softmax')
    inputs.x = spec.pass === 'forward' ? inputs.x.map((x) => 5 * x - 200) : inputs.x.map(Math.abs);
  return inputs;
}

function checkSums(spec: Spec, outcome: Outcome): void {
  if (spec.op === 'edge-softmax' && spec.pass === 'forward')
    return expectClose('y', outcome, (y) => 2e-5 * y + 1e-30);
  // The same sums over magnitudes bound the rounding error of any order.
  const magnitudes: Arrays = Object.fromEntries(
    Object.entries(outcome.inputs).map(([name, values]) => [
      name,
      Float32Array.from(values, Math.abs),
    ]),
  );
  const sizes = evaluate(spec, magnitudes).y;
  const own = (i: number) =>
    spec.op === 'edge-softmax' ? 2 * magnitudes.x[i] * magnitudes.dy[i] : 0;
  const plainIntegers =
    spec.op === 'spmm' && spec.features !== 'f32' && !spec.rowScales && !spec.colScales;
  expectClose('y', outcome, (_, i) =>
    plainIntegers && sizes[i] < 2 ** 24 ? 0 : 2e-6 * (Math.abs(sizes[i]) + own(i)),
  );
}

function sparseCase(spec: Spec, label = 'random', change?: (inputs: Inputs) => void): Case {
  const { op, ...fields } = spec;
  const damaged = label === 'damaged graph';
  const nonFinite = label === 'with NaN';
  return {
    name: [
      op,
      ...Object.entries(fields).flatMap(([name, value]) =>
        value === false ? [] : [`${name}=${value}`],
      ),
      label,
    ].join(' '),
    spec,
    // What a damaged graph gives is unspecified. The guard regions are that case's check.
    nonFinite: nonFinite || damaged,
    inputs(data) {
      const inputs = graphInputs(spec, data);
      change?.(inputs);
      return inputs;
    },
    check(outcome) {
      if (nonFinite) expectVisible('y', outcome);
      else if (!damaged) checkSums(spec, outcome);
    },
  };
}

function damage({ rowStarts, columns, edgeIds }: Inputs): void {
  rowStarts.set([-5, 2 ** 30], 3);
  for (const indices of [columns, edgeIds]) indices?.set([-1, 2 ** 30, -(2 ** 31)], 7);
}

const small = { rows: 23, edges: 150, sources: 31 };
const large = { rows: 3001, edges: 12_000, sources: 2500 };
const widths = [
  [1, 1],
  [1, 7],
  [4, 1],
  [3, 5],
  [1, 16],
  [1, 33],
  [4, 32],
  [2, 64],
  [1, 128],
  [1, 300],
  [8, 16],
  [5, 32],
];

function spmm(
  graph: typeof small,
  [heads, cols]: number[],
  features: SpmmSpec['features'],
  turn: number,
): SpmmSpec {
  const weights = cycle(
    edgeWeightTypes.filter((type) => type === 'none' || (type === 'f32') === (features === 'f32')),
    turn,
  );
  const flags = {
    edgeIds: weights !== 'none' && turn % 3 === 1,
    rowScales: turn % 4 >= 2,
    colScales: turn % 3 === 2,
  };
  return {
    op: 'spmm',
    batch: turn % 7 === 3 ? 2 : 1,
    ...graph,
    heads,
    cols,
    features,
    weights,
    ...flags,
  };
}

export function* sparseCases(): Iterable<Case> {
  for (const [turn, width] of [
    [1, 1024],
    [1, 1031],
    [3, 350],
    [2, 520],
  ].entries()) {
    yield sparseCase(spmm(small, width, 'f32', turn));
  }
  for (const features of featureTypes) {
    for (const [turn, width] of widths.entries()) {
      const [heads, cols] = width;
      for (const shift of [0, 3]) yield sparseCase(spmm(small, width, features, turn + shift));
      yield sparseCase({ op: 'sddmm', ...small, heads, cols, features, combine: 'dot' });
    }
    for (const graph of [small, large]) {
      yield sparseCase({ op: 'sddmm', ...graph, heads: 3, cols: 1, features, combine: 'add' });
    }
    for (const heads of [1, 4]) {
      yield sparseCase({ op: 'sddmm', ...small, heads, cols: 1, features, combine: 'add' });
    }
    yield sparseCase(spmm(large, [2, 16], features, 1));
    yield sparseCase({ op: 'sddmm', ...large, heads: 2, cols: 16, features, combine: 'dot' });
    yield sparseCase(spmm(small, [2, 16], features, 1), 'damaged graph', damage);
    yield sparseCase(
      { op: 'sddmm', ...small, heads: 2, cols: 16, features, combine: 'dot' },
      'damaged graph',
      damage,
    );
  }
  const hub = spmm({ rows: 1, edges: 140_000, sources: 3 }, [1, 4], 'i8', 0);
  for (const weights of ['none', 'i8', 'u8'] as const) {
    yield sparseCase({ ...hub, weights }, 'extreme codes', (inputs) => {
      inputs.x.fill(-128);
      if (weights !== 'none') inputs.weights.fill(integerRange(weights)[weights === 'u8' ? 1 : 0]);
    });
  }
  // Wide rows of bytes may be summed several edges at a time, up to the next row's edges.
  for (const weights of ['none', 'i8', 'u8'] as const) {
    const bytes = (graph: typeof small, cols: number) => ({
      ...spmm(graph, [1, cols], 'i8', 0),
      weights,
    });
    for (const cols of [64, 128, 200]) yield sparseCase(bytes(small, cols));
    yield sparseCase(bytes(small, 128), 'damaged graph', damage);
    yield sparseCase(bytes({ rows: 2, edges: 8200, sources: 3 }, 64), 'long row', (inputs) => {
      inputs.rowStarts[1] = 8197;
    });
  }
  for (const weights of ['i8', 'u8'] as const) {
    const fourHeads = { ...spmm(small, [4, 32], 'i8', 0), weights };
    for (const edgeIds of [false, true]) yield sparseCase({ ...fourHeads, edgeIds });
    yield sparseCase({ ...fourHeads, edgeIds: true }, 'damaged graph', damage);
  }
  const dots = { op: 'sddmm', heads: 4, cols: 32, features: 'i8', combine: 'dot' } as const;
  yield sparseCase({ ...dots, ...small }, 'damaged graph', damage);
  yield sparseCase({ ...dots, rows: 601, edges: 4001, sources: 500 });
  const poison = ({ x }: Inputs) => void x.fill(NaN, 30, 40);
  yield sparseCase(spmm(small, [1, 7], 'f32', 1), 'with NaN', poison);
  for (const pass of ['forward', 'backward'] as const) {
    const softmax = ({ rows, edges }: typeof small, heads: number) =>
      ({ op: 'edge-softmax', rows, edges, heads, pass }) as const;
    for (const heads of [1, 2, 3, 4, 8, 16, 17]) yield sparseCase(softmax(small, heads));
    yield* [sparseCase(softmax(large, 4)), sparseCase(softmax(small, 2), 'with NaN', poison)];
    yield sparseCase(softmax(small, 2), 'damaged graph', damage);
  }
}
