import {
  type DType,
  type Instruction,
  integerRange,
  isFloat,
  type MapSpec,
  type Operation,
  operationArity,
  type Program,
  programTypes,
  type ReduceSpec,
  type Source,
} from '@lowbit/core';
import { reduceAlong, runProgram } from '@lowbit/reference/ops/program';
import {
  around,
  type Case,
  cycle,
  nonFiniteValues,
  randomOperands,
  type SeededData,
} from '../case.ts';
import { expectClose, ulps } from '../compare.ts';

const scalars = {
  c0: 0.75,
  c1: -2,
  c2: 3,
  key0: 0x9e3779b9,
  key1: 12_345,
  key2: 77,
  key3: 0xffff_fff0,
};

/** `pattern` has a letter for each axis that the input has, and a dash for the others. */
const input = (pattern: string, dtype: DType = 'f32') => ({
  dtype,
  axes: [...pattern].map((mark) => mark !== '-'),
});
const flat = (length: number) => [1, 1, 1, length];

function program(
  shape: number[],
  inputs: Program['inputs'],
  instructions: readonly Instruction[],
): Program {
  return { shape, inputs, constants: 3, instructions };
}

interface Options {
  values?(data: SeededData): Record<string, Float32Array>;
  tolerance?(expected: number): number;
  nonFinite?: boolean;
}

function mapCase(
  label: string,
  body: Program,
  outputs: MapSpec['outputs'],
  options: Options = {},
): Case {
  const spec: MapSpec = { op: 'map', ...body, outputs };
  return {
    name: `map ${label} ${spec.shape.join('x')}`,
    spec,
    scalars,
    nonFinite: options.nonFinite,
    inputs: (data) => ({ ...randomOperands(spec, data), ...options.values?.(data) }),
    check(outcome) {
      for (const name of Object.keys(outcome.expected))
        expectClose(name, outcome, options.tolerance ?? (() => 0));
    },
  };
}

const asF32 = [{ source: 'r0', dtype: 'f32' }] as const;
const loose = (value: number) => 1e-6 * Math.max(1, Math.abs(value));

function* operationCases(): Iterable<Case> {
  const length = 531;
  const halves = (data: SeededData) => data.integers(length, -7, 7).map((value) => value / 2);
  const positive = (data: SeededData) => ({
    x0: data.uniform(length, -30, 30).map((power) => 10 ** power),
  });
  const special: Partial<Record<Operation, Options>> = {
    div: { values: positive, tolerance: ulps(3) },
    sqrt: { values: (data) => ({ x0: positive(data).x0.fill(0, 0, 3) }), tolerance: ulps(3) },
    log: { values: positive, tolerance: loose },
    exp: {
      values: (data) => ({ x0: data.uniform(length, -110, 88).fill(-3e38, 0, 2).fill(0, 2, 4) }),
      tolerance: (value) => 1e-5 * value + 2 ** -125,
    },
    tanh: {
      values: (data) => ({ x0: data.spread(length, 6).map((value) => value * 200) }),
      tolerance: loose,
    },
    floor: {
      values: (data) => ({
        x0: halves(data).fill(3e9, 0, 2).fill(-0.25, 2, 4).fill(8_388_609, 4, 6),
      }),
    },
    round: {
      values: (data) => ({
        x0: halves(data).fill(-3e9, 0, 2).fill(0.499_999_97, 2, 4).fill(8_388_609, 4, 6),
      }),
    },
    clamp: {
      values: (data) => ({
        x0: halves(data),
        x1: data.uniform(length, -2, 0),
        x2: data.uniform(length, 0, 2),
      }),
    },
  };
  for (const [operation, arity] of Object.entries(operationArity) as [Operation, number][]) {
    const sources = (['x0', 'x1', 'x2'] as Source[]).slice(0, arity);
    const body = program(
      flat(length),
      [input('---w'), input('---w'), input('---w')],
      [[operation, 0, ...sources]],
    );
    const exact = (data: SeededData) => ({ x0: halves(data), x1: halves(data), x2: halves(data) });
    const options = special[operation] ?? { values: exact };
    yield mapCase(operation, body, asF32, options);
    if (arity === 0 || ['less', 'lessEqual', 'equal', 'select'].includes(operation)) continue;
    const values = (data: SeededData) => {
      const poisoned = { ...exact(data), ...options.values?.(data) };
      poisoned.x0.set(nonFiniteValues, 20);
      if (arity > 1) poisoned.x1[40] = NaN;
      return poisoned;
    };
    yield mapCase(`${operation} non-finite`, body, asF32, { ...options, values, nonFinite: true });
  }
}

function* typeCases(): Iterable<Case> {
  for (const [index, dtype] of programTypes.entries()) {
    const shape = [1, 2, 3, cycle([45, 67, 128], index)];
    const sum: Instruction[] = [
      ['add', 0, 'x0', 'x1'],
      ['add', 0, 'r0', 'x2'],
    ];
    yield mapCase(
      `reads ${dtype}`,
      program(shape, [input('-nhw', dtype), input('-n-w', dtype), input('--h-', dtype)], sum),
      asF32,
    );
    const reach = isFloat(dtype) ? 1000 : Math.min(2 * integerRange(dtype)[1] + 6, 2 ** 22);
    for (const length of dtype === 'i4' || dtype === 'i6' || dtype === 'i1'
      ? [37, 70_003]
      : [333]) {
      const values = (data: SeededData) => ({
        x0: data.integers(length, -2 * reach, 2 * reach).map((twice) => twice / 2),
      });
      yield mapCase(
        `writes ${dtype}`,
        program(flat(length), [input('---w')], []),
        [{ source: 'x0', dtype }],
        { values },
      );
    }
  }
  const huge = () => ({ x0: Float32Array.of(3e9, -3e9, 1e30) });
  const saturating = (['i32', 'i8', 'u4'] as const).map((dtype) => ({
    source: 'x0' as const,
    dtype,
  }));
  yield mapCase('saturates', program(flat(3), [input('---w')], []), saturating, { values: huge });
}

/** How quantizers end, which a kernel may merge with writing the codes. */
function* encodingCases(): Iterable<Case> {
  const scale: Instruction = ['mul', 0, 'x0', 'x1'];
  const round: Instruction = ['round', 0, 'r0'];
  const endings: Record<string, Instruction[]> = {
    scaled: [scale],
    clamped: [scale, round, ['clamp', 0, 'r0', 'c1', 'c0']],
    'crossed bounds': [scale, ['clamp', 0, 'r0', 'c2', 'c1'], round],
    'varying bounds': [scale, ['clamp', 0, 'r0', 'x1', 'c2']],
    'before an unused step': [scale, ['mul', 1, 'r0', 'c2']],
    squared: [scale, ['mul', 0, 'r0', 'r0']],
  };
  const values = (data: SeededData) => ({
    x0: data.integers(7 * 333, -20, 20).map((whole) => whole / 4),
    x1: data.integers(7, -4, 4),
  });
  for (const [label, instructions] of Object.entries(endings)) {
    const body = program([1, 1, 7, 333], [input('--hw'), input('--h-')], instructions);
    for (const dtype of ['i8', 'u4'] as const)
      yield mapCase(`encodes ${dtype} ${label}`, body, [{ source: 'r0', dtype }], { values });
  }
}

/** Sums and products of small whole numbers are exact in any order. */
const patterns = ['bnhw', '---w', 'bnh-', '-n-w', 'b-h-', '----'];
const mixing: Instruction[] = [
  ['mulAdd', 0, 'x0', 'x1', 'x2'],
  ['sub', 7, 'x3', 'r0'],
  ['mul', 0, 'x4', 'c1'],
  ['mulAdd', 0, 'r7', 'x5', 'r0'],
];

const shapes = [
  ...[1, 2, 3, 10, ...around(16, 256), 1025, 5000].map((cols) => [2, 3, cols > 1000 ? 2 : 5, cols]),
  [1, 1, 1, 1],
  [1, 1, 3001, 4],
  [1, 300, 4, 16],
  [700, 1, 2, 1],
  [1, 1, 1, 300_001],
  [2, 5, 130, 131],
];

function* layoutCases(): Iterable<Case> {
  for (const shape of shapes) {
    const inputs = patterns.map((pattern, i) => input(pattern, i % 2 === 0 ? 'f32' : 'i4'));
    const body = program(shape, inputs, mixing);
    const spec: MapSpec = { op: 'map', ...body, outputs: asF32 };
    const values = (data: SeededData) =>
      Object.fromEntries(
        Object.entries(randomOperands(spec, data)).map(([name, x]) => [name, x.map(Math.round)]),
      );
    yield mapCase('broadcasts', body, asF32, { values });
  }
  for (const shape of [
    [1, 1, 7, 13],
    [1, 1, 300, 257],
  ]) {
    const instructions: Instruction[] = [
      ['uniform0', 0],
      ['uniform1', 1],
      ['less', 0, 'r0', 'c0'],
      ['select', 0, 'r0', 'x0', 'x1'],
      ['mul', 1, 'r1', 'x2'],
    ];
    const inputs = [input('--hw', 'i2'), input('--hw', 'i2'), input('--h-')];
    yield mapCase('swaps in place', program(shape, inputs, instructions), [
      { source: 'r0', dtype: 'i2', into: 0 },
      { source: 'x0', dtype: 'i2', into: 1 },
      { source: 'r1', dtype: 'f32' },
      { source: 'c2', dtype: 'i6' },
    ]);
  }
  const inPlace = program(
    flat(70_001),
    [input('---w'), input('---w', 'bf16')],
    [['add', 0, 'x0', 'x1']],
  );
  yield mapCase('in place', inPlace, [
    { source: 'r0', dtype: 'f32', into: 0 },
    { source: 'x0', dtype: 'bf16', into: 1 },
  ]);
}

type Reduced = Pick<ReduceSpec, 'instructions' | 'outputs'>;

const sums = (...sources: Source[]) => sources.map((source) => ({ source, kind: 'sum' as const }));

const everyKind: Reduced = {
  instructions: [
    ['mul', 0, 'x0', 'x1'],
    ['uniform0', 1],
    ['sub', 1, 'r1', 'x2'],
    ['sub', 2, 'x0', 'c2'],
  ],
  outputs: [
    ...sums('r0'),
    { source: 'r2', kind: 'max' },
    { source: 'r1', kind: 'min' },
    ...sums('x0'),
  ],
};

/** A backend may multiply as it sums, but not where a product or its factors serve twice. */
const products: Record<string, Reduced> = {
  'of squares and constants': {
    instructions: [
      ['mul', 0, 'x0', 'x0'],
      ['mul', 1, 'x0', 'x2'],
      ['mul', 1, 'r1', 'r1'],
      ['mul', 2, 'c0', 'x1'],
      ['mul', 3, 'c1', 'c2'],
    ],
    outputs: sums('r0', 'r1', 'r2', 'r3'),
  },
  'of products that serve twice': {
    instructions: [
      ['add', 0, 'x0', 'c0'],
      ['mul', 1, 'r0', 'x1'],
      ['mul', 0, 'x0', 'x2'],
      ['mul', 2, 'r0', 'x1'],
    ],
    outputs: [...sums('r0', 'r1', 'r2'), { source: 'r2', kind: 'max' }],
  },
};

function reduceCase(
  shape: number[],
  axis: number,
  label = 'random',
  fill?: (x: Float32Array) => void,
): Case {
  const { instructions, outputs } = label in products ? products[label] : everyKind;
  const inputs = [input('bnhw'), input('-n-w', 'i8'), input('b-h-')];
  const spec: ReduceSpec = { op: 'reduce', ...program(shape, inputs, instructions), axis, outputs };
  return {
    name: `reduce axis ${axis} of ${shape.join('x')} ${label}`,
    spec,
    scalars,
    nonFinite: label.startsWith('with'),
    inputs(data) {
      const operands = randomOperands(spec, data);
      fill?.(operands.x0);
      return operands;
    },
    check(outcome) {
      for (const [index, terms] of runProgram(spec, outcome.inputs, scalars).entries()) {
        const sizes = reduceAlong(spec, 'sum', terms.map(Math.abs));
        expectClose(`y${index}`, outcome, (_, i) =>
          outputs[index].kind === 'sum' ? 4e-6 * sizes[i] : 0,
        );
      }
    },
  };
}

export function* programCases(): Iterable<Case> {
  yield* [...operationCases(), ...typeCases(), ...encodingCases(), ...layoutCases()];
  for (const [index, shape] of shapes.entries()) {
    yield reduceCase(shape, 3);
    if (shape[3] < 100_000) yield reduceCase(shape, 2);
    if (index % 3 === 0) yield reduceCase(shape, index % 2);
  }
  for (const label of Object.keys(products)) {
    for (const axis of [2, 3]) yield reduceCase([1, 2, 19, 135], axis, label);
  }
  yield reduceCase(flat(400_000), 3, 'all equal', (x) => void x.fill(0.1));
  yield reduceCase([1, 1, 100_000, 3], 2, 'all equal', (x) => void x.fill(0.1));
  for (const poison of nonFiniteValues) {
    for (const axis of [2, 3])
      yield reduceCase([1, 2, 19, 35], axis, `with ${poison}`, (x) => void (x[40] = poison));
  }
}
