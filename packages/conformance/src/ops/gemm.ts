import {
  type GemmOperand,
  type GemmSpec,
  integerRange,
  maxExactDepth,
  operandsOf,
  peakDepthMultiple,
  peakLaneMultiple,
  type SignedCodeType,
  signedCodeTypes,
} from '@lowbit/core';
import type { Arrays } from '@lowbit/reference/arrays';
import { storedIndex } from '@lowbit/reference/ops/gemm';
import {
  around,
  type Case,
  cycle,
  nonFiniteValues,
  type Outcome,
  type SeededData,
} from '../case.ts';
import { expectClose, expectExact } from '../compare.ts';

type Shape = readonly [m: number, n: number, k: number, batch?: number];
type Layout = GemmOperand['layout'];

export const plain = (dtype: GemmOperand['dtype'], layout: Layout = 'rows'): GemmOperand => ({
  dtype,
  layout,
  scales: 'none',
  offsets: false,
});

const scalings = [
  { scales: 'row', offsets: true },
  { scales: 'tensor', offsets: true },
  { scales: 'row', offsets: false },
  { scales: 'tensor', offsets: false },
  { scales: 'none', offsets: false },
] as const;

const orientations = [
  ['rows', 'rows'],
  ['rows', 'transposed'],
  ['transposed', 'transposed'],
  ['transposed', 'rows'],
] as const;

/** For each row, the length of a vector that bounds every term of its sums. */
function rowNorms(name: 'a' | 'b', spec: GemmSpec, inputs: Arrays): Float64Array {
  const { layout, scales, offsets } = spec[name];
  const rows = name === 'a' ? spec.m : spec.n;
  return new Float64Array(spec.batch * rows).map((_, row) => {
    const group = scales === 'row' ? row : 0;
    const scale = scales === 'none' ? 1 : inputs[`${name}Scales`][group];
    const offset = offsets ? Math.abs(inputs[`${name}Offsets`][group]) : 0;
    let squares = 0;
    for (let depth = 0; depth < spec.k; depth++) {
      squares +=
        (Math.abs(inputs[name][storedIndex(layout, rows, spec.k, row, depth)] * scale) + offset) **
        2;
    }
    return Math.sqrt(squares);
  });
}

function checkProduct(spec: GemmSpec, outcome: Outcome): void {
  if (spec.result === 'i32') return expectExact('c', outcome);
  const { m, n } = spec;
  const [a, b] = [rowNorms('a', spec, outcome.inputs), rowNorms('b', spec, outcome.inputs)];
  expectClose(
    'c',
    outcome,
    (_, i) => 1e-6 * a[Math.floor(i / n)] * b[Math.floor(i / (m * n)) * n + (i % n)],
  );
}

function randomInputs(spec: GemmSpec, data: SeededData): Arrays {
  const inputs: Arrays = {};
  for (const [name, { dtype, length, access }] of Object.entries(operandsOf(spec))) {
    if (access === 'write') continue;
    if (name.endsWith('Scales')) inputs[name] = data.uniform(length, 0.002, 0.03);
    else if (dtype === 'f32') inputs[name] = data.normal(length);
    else inputs[name] = data.integers(length, ...integerRange(dtype as SignedCodeType));
  }
  return inputs;
}

export function gemmCase(
  [m, n, k, batch = 1]: Shape,
  a: GemmOperand,
  b: GemmOperand,
  result: GemmSpec['result'],
  variant?: {
    label: string;
    change(inputs: Record<string, Float32Array>): void;
    nonFinite?: boolean;
  },
): Case {
  const spec: GemmSpec = { op: 'gemm', batch, m, n, k, a, b, result };
  const side = ({ dtype, layout, scales, offsets }: GemmOperand) =>
    [dtype, layout, ...(scales === 'none' ? [] : [scales]), ...(offsets ? ['offsets'] : [])].join(
      '/',
    );
  return {
    name: `gemm ${batch}x${m}x${n}x${k} a=${side(a)} b=${side(b)} ${result} ${variant?.label ?? 'random'}`,
    spec,
    nonFinite: variant?.nonFinite,
    inputs(data) {
      const inputs = randomInputs(spec, data);
      variant?.change(inputs as Record<string, Float32Array>);
      return inputs;
    },
    check: (outcome) => checkProduct(spec, outcome),
  };
}

/** The same case, with b taken through `prepack` on each side. */
function prepacked(plainCase: Case): Case {
  const spec = plainCase.spec as GemmSpec;
  const { n, k, b } = spec;
  const prepack = {
    op: 'prepack',
    n,
    k,
    dtype: b.dtype as SignedCodeType,
    layout: b.layout as 'rows',
  } as const;
  return {
    name: plainCase.name.replace('gemm', 'prepack and gemm'),
    spec: { ...spec, b: { ...b, layout: 'prepacked' } },
    inputs(data) {
      const { b: codes, ...others } = plainCase.inputs(data);
      return { codes, ...others };
    },
    stage: async ({ codes }, run) => ({ b: (await run(prepack, { b: codes })).packed }),
    check: (outcome) =>
      plainCase.check({ ...outcome, inputs: { ...outcome.inputs, b: outcome.inputs.codes } }),
  };
}

const edges = [1, 2, ...around(4, 8, 16, 32, 64, 128), 6, 12, 24, 25, 48, 49, 97];

/** Enough matrices for a GPU to choose larger tiles. */
const manyTiles = (k: number): Shape => [65, 68, k, 128];

const shapes: Shape[] = [
  [1, 1, 1],
  // Each size visits each axis, beside sizes that are far from it in the list.
  ...edges.map((size, i): Shape => [size, cycle(edges, i * 5 + 11), cycle(edges, i * 7 + 3)]),
  ...edges.slice(0, 8).map((size): Shape => [size, 70, 200]),
  ...[...around(256), 513, 1025, 2049, 4100].map((k): Shape => [13, 19, k]),
  [1, 1100, 520],
  [1030, 5, 36],
  [7, 4200, 9],
  [4200, 20, 5],
  [17, 9, 33, 3],
  [64, 64, 32, 10],
  [128, 256, 128],
  [263, 270, 530],
  [18, 530, 2100],
  manyTiles(20),
];

function* extremeCases(): Iterable<Case> {
  const pairs = [
    [-128, -128],
    [127, -128],
    [-128, 127],
    [127, 127],
  ];
  for (const [index, [left, right]] of pairs.entries()) {
    const variant = {
      label: `all ${left} by ${right}`,
      change: ({ a, b }: Record<string, Float32Array>) => void [a.fill(left), b.fill(right)],
    };
    const [aLayout, bLayout] = orientations[index];
    const [a, b] = [plain('i8', aLayout), plain('i8', bLayout)];
    yield gemmCase([70, 70, 300], a, b, 'i32', variant);
    yield gemmCase([2, 3, maxExactDepth], a, b, 'i32', variant);
    yield gemmCase(
      [2, 3, 270_001],
      { ...a, ...scalings[index] },
      { ...b, ...scalings[0] },
      'f32',
      variant,
    );
    if (index === 0) {
      yield prepacked(gemmCase([1, 3, maxExactDepth], a, b, 'i32', variant));
      yield prepacked(gemmCase([2, 3, 140_000], a, b, 'f32', variant));
    }
  }
}

/** Narrow codes are summed in 8 or 16 bits for a while. These would overflow such sums first. */
function* narrowCases(): Iterable<Case> {
  const pairs = [
    ['i8', 'i4', -128, 7],
    ['i4', 'i4', -8, 7],
    ['i4', 'i1', -8, -1],
    ['i1', 'i1', -1, -1],
  ] as const;
  for (const [index, [aType, bType, left, right]] of pairs.entries()) {
    const variant = {
      label: `all ${left} by ${right}`,
      change: ({ a, b }: Record<string, Float32Array>) => void [a.fill(left), b.fill(right)],
    };
    yield gemmCase([18, 17, 4100], plain(aType), plain(bType), 'i32', variant);
    yield gemmCase([5, 65, 1100], plain(aType), plain(bType), 'i32', variant);
    const [aLayout, bLayout] = orientations[index];
    const scaled = (dtype: SignedCodeType, layout: Layout) => ({
      ...plain(dtype, layout),
      ...scalings[0],
    });
    yield gemmCase([19, 150, 301, 2], scaled(aType, aLayout), scaled(bType, bLayout), 'f32');
    yield gemmCase([17, 3, 20_003], scaled(aType, bLayout), scaled(bType, aLayout), 'f32');
    yield gemmCase([3, 70, 2100], scaled(aType, 'rows'), scaled(bType, 'rows'), 'f32');
  }
  yield gemmCase([18, 17, 1100], plain('i4'), plain('i4'), 'i32', {
    label: 'all -8 by -8',
    change: ({ a, b }) => void [a.fill(-8), b.fill(-8)],
  });
}

/**
 * Few rows read narrow codes from their bytes, more swap the sides of an f32 product, and many add
 * codes of both sides before multiplying.
 */
function* shortcutCases(): Iterable<Case> {
  const fewRows: Shape[] = [
    [1, 67, 260],
    [2, 9, 1028, 2],
    [7, 5, 4484],
    [16, 66, 388],
    [1, 6, 16_900],
  ];
  for (const [index, shape] of fewRows.entries()) {
    for (const bType of ['i4', 'i2'] as const) {
      const [a, b] = [plain(cycle(['i8', bType], index)), plain(bType)];
      yield gemmCase(shape, a, b, 'i32');
      yield gemmCase(shape, { ...a, ...scalings[0] }, { ...b, ...scalings[0] }, 'f32');
    }
  }
  for (const shape of [
    [2, 67, 2056, 2],
    [19, 70, 1032],
  ] as const) {
    yield gemmCase(
      shape,
      { ...plain('i1'), ...scalings[0] },
      { ...plain('i1'), ...scalings[0] },
      'f32',
    );
  }
  yield gemmCase([32, 275, 530, 2], plain('f32'), plain('f32'), 'f32');
  yield gemmCase([64, 512, 515], plain('f32', 'transposed'), plain('f32'), 'f32');
  const manyRows: Shape[] = [
    [33, 64, 128],
    [36, 81, 132, 2],
    [37, 115, 2053],
    [44, 130, 191],
  ];
  for (const [index, shape] of manyRows.entries()) {
    const [aLayout, bLayout] = orientations[index];
    const [a, b] = [plain('i4', aLayout), plain(cycle(['i4', 'i2'], index), bLayout)];
    yield gemmCase(shape, { ...a, ...scalings[index] }, { ...b, ...scalings[0] }, 'f32');
    const [left, right] = [index & 1 ? 7 : -8, index & 2 ? 7 : -8];
    yield gemmCase(shape, a, plain('i4', bLayout), 'i32', {
      label: `all ${left} by ${right}`,
      change: ({ a, b }) => void [a.fill(left), b.fill(right)],
    });
  }
}

/** A few rows of whole runs, beside which a GPU reads b where it lies. */
function* alignedCases(): Iterable<Case> {
  const fewRows: Shape[] = [
    [1, 35, 96],
    [7, 33, 160, 2],
    [16, 5, 8480],
  ];
  for (const [index, shape] of fewRows.entries()) {
    yield gemmCase(shape, plain('f32'), plain('f32'), 'f32');
    for (const [turn, bType] of (['i8', 'i4', 'i8', 'i4'] as const).entries()) {
      const [a, b] = [plain(turn < 2 ? 'i8' : 'i4'), plain(bType)];
      const scaled = (side: GemmOperand, at: number) => ({ ...side, ...scalings[2 + (at % 3)] });
      const exact = gemmCase(shape, a, b, 'i32');
      yield index === 0 ? prepacked(exact) : exact;
      yield gemmCase(shape, scaled(a, index + turn), scaled(b, turn), 'f32');
    }
  }
  for (const dtype of ['i8', 'i4'] as const) {
    yield gemmCase([2, 3, 2 ** 15], plain(dtype), plain(dtype), 'i32', {
      label: 'all the least code',
      change: ({ a, b }) => [a, b].forEach((codes) => codes.fill(integerRange(dtype)[0])),
    });
  }
}

/** Real codes are mostly small, so that few pairs of their products overflow 16 bits. */
function* bellShapedCases(): Iterable<Case> {
  const variant = {
    label: 'bell-shaped with extreme runs',
    change({ a }: Record<string, Float32Array>) {
      a.forEach((code, i) => (a[i] = Math.round(code ** 7 / 128 ** 6)));
      a.fill(-128, 100, 140).fill(127, a.length - 70);
    },
  };
  const sizes: Shape[] = [
    [17, 64, 64],
    [23, 75, 301, 2],
    [9, 70, 2105],
    [21, 90, 66],
  ];
  for (const [index, shape] of sizes.entries()) {
    const [aLayout, bLayout] = orientations[index];
    const [a, b] = [plain('i8', aLayout), plain('i8', bLayout)];
    const scaled = [a, b].map((side) => ({ ...side, ...scalings[0] }));
    yield gemmCase(shape, a, b, 'i32', variant);
    if (shape[3] === undefined)
      yield prepacked(gemmCase(shape, scaled[0], scaled[1], 'f32', variant));
  }
}

function* nonFiniteCases(): Iterable<Case> {
  for (const [index, poison] of nonFiniteValues.entries()) {
    const poisoned = (name: string) => ({
      label: `with ${poison} in ${name}`,
      nonFinite: true,
      change: (inputs: Record<string, Float32Array>) => void (inputs[name][5] = poison),
    });
    const [aLayout, bLayout] = orientations[index];
    const side = cycle(['a', 'b'], index);
    yield gemmCase(
      [9, 11, 21],
      plain('f32', aLayout),
      plain('f32', bLayout),
      'f32',
      poisoned(side),
    );
    const scaled = { ...plain('i8'), ...scalings[0] };
    yield gemmCase([9, 11, 21], scaled, scaled, 'f32', poisoned(`${side}Scales`));
  }
}

function* peakCases(): Iterable<Case> {
  const [lanes, depth] = [3 * peakLaneMultiple, 9 * peakDepthMultiple];
  for (const arithmetic of ['f32', 'i8'] as const) {
    yield {
      name: `peak ${arithmetic}`,
      spec: { op: 'peak', arithmetic, lanes, depth },
      inputs: (data) => ({ a: data.integers(lanes, -1, 1), b: data.integers(lanes, -1, 1) }),
      check: (outcome) => expectExact('sums', outcome),
    };
  }
}

export function* gemmCases(): Iterable<Case> {
  for (const [index, shape] of shapes.entries()) {
    const layouts = (turn: number) => cycle(orientations, index + turn);
    for (const turn of [0, 2]) {
      yield gemmCase(shape, plain('f32', layouts(turn)[0]), plain('f32', layouts(turn)[1]), 'f32');
    }
    const exact = gemmCase(shape, plain('i8', layouts(0)[0]), plain('i8', layouts(0)[1]), 'i32');
    const a = { ...plain('i8', layouts(2)[0]), ...cycle(scalings, index) };
    const b = { ...plain('i8', layouts(2)[1]), ...cycle(scalings, Math.floor(index / 2)) };
    const scaled = gemmCase(shape, a, b, 'f32');
    yield* [exact, scaled];
    if (shape[3] === undefined) yield prepacked(index % 3 === 0 ? exact : scaled);
  }
  for (const [i, aType] of signedCodeTypes.entries()) {
    for (const [j, bType] of signedCodeTypes.entries()) {
      const [aLayout, bLayout] = cycle(orientations, i + j);
      const [a, b] = [plain(aType, aLayout), plain(bType, bLayout)];
      const ragged = gemmCase([19, 37, 71], a, b, 'i32');
      yield* [
        ragged,
        gemmCase([32, 64, 128, 2], { ...a, ...scalings[j] }, { ...b, ...scalings[i] }, 'f32'),
      ];
      if (i === 0) yield prepacked(ragged);
    }
  }
  const bitShapes: Shape[] = [
    [5, 7, 1],
    [3, 9, 31],
    [9, 5, 32],
    [17, 6, 33],
    [70, 67, 257],
    [130, 140, 1024],
    [2, 3, 70_001],
    [8, 8, 64, 3],
  ];
  for (const [index, shape] of bitShapes.entries()) {
    for (const [turn, aType] of (['i1', 'i4'] as const).entries()) {
      const [aLayout, bLayout] = cycle(orientations, index + turn);
      const [a, b] = [plain(aType, aLayout), plain('i1', bLayout)];
      yield gemmCase(shape, a, b, 'i32');
      const scaled = gemmCase(shape, { ...a, ...scalings[0] }, { ...b, ...scalings[1] }, 'f32');
      yield index === 4 ? prepacked(scaled) : scaled;
    }
  }
  for (const [dtype, k] of [
    ['i8', 200],
    ['i4', 140],
    ['i1', 530],
  ] as const) {
    yield gemmCase(manyTiles(k), plain(dtype), plain(dtype), 'i32');
  }
  yield* [
    ...extremeCases(),
    ...narrowCases(),
    ...shortcutCases(),
    ...alignedCases(),
    ...bellShapedCases(),
    ...nonFiniteCases(),
    ...peakCases(),
  ];
}
