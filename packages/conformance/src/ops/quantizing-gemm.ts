import {
  type CodedMatrix,
  type MatrixQuantizer,
  operandsOf,
  type QuantizingGemmSpec,
  roundUp,
} from '@lowbit/core';
import { type Case, nonFiniteValues, valuesOf } from '../case.ts';
import { expectClose, expectFewDifferences, expectNear, expectVisible, ulps } from '../compare.ts';

type Step = Omit<QuantizingGemmSpec, 'op'>;
type Sizes = readonly [m: number, n: number, k: number];
type Format = Pick<CodedMatrix, 'kind' | 'bits' | 'per'>;

const symmetric = (per: Format['per'], bits = 8): Format => ({ kind: 'symmetric', bits, per });
const affine = (per: Format['per'], bits = 8): Format => ({ kind: 'affine', bits, per });
const given = (rows: number, cols: number, format: Format) => ({ rows, cols, ...format });

function made(
  rows: number,
  cols: number,
  format: Format,
  how: Partial<MatrixQuantizer>,
): CodedMatrix {
  const usual = { source: 0, dtype: 'f32', block: 1, rounding: 'nearest', kept: false } as const;
  return { rows, cols, ...format, quantizer: { ...usual, ...how } };
}

const stochastic = { rounding: 'stochastic' } as const;
const forward: Step['products'] = [{ a: [0, 'rows'], b: [1, 'rows'] }];
const backward: Step['products'] = [
  { a: [0, 'rows'], b: [1, 'transposed'] },
  { a: [2, 'transposed'], b: [3, 'transposed'] },
];

const steps = {
  'rotated forward': ([m, n, k], block = 64) => ({
    matrices: [
      made(m, k, symmetric('row'), { block }),
      made(n, k, symmetric('row'), { source: 1, dtype: 'bf16', block }),
      made(m, k, symmetric('column'), { block, kept: true }),
    ],
    products: forward,
  }),
  'rotated backward': ([m, n, k], block = 64) => ({
    matrices: [
      made(m, n, symmetric('row'), { block, ...stochastic }),
      made(n, k, symmetric('column'), { source: 1, dtype: 'bf16', block }),
      made(m, n, symmetric('column'), { block, ...stochastic }),
      given(roundUp(m, block), k, symmetric('column')),
    ],
    products: backward,
  }),
  'affine forward': ([m, n, k], bits = 8) => ({
    matrices: [
      made(m, k, affine('tensor', bits), { kept: true }),
      made(n, k, affine('tensor'), { source: 1, kept: true }),
    ],
    products: forward,
  }),
  'affine backward': ([m, n, k], bits = 8) => ({
    matrices: [
      made(m, n, affine('row', bits), stochastic),
      given(n, k, affine('tensor')),
      made(m, n, affine('tensor'), stochastic),
      given(m, k, affine('tensor')),
    ],
    products: backward,
  }),
  /** No range needs a pass of its own, but the sums of the given codes do. */
  'input gradient': ([m, n, k]) => ({
    matrices: [
      made(m, n, affine('row'), { dtype: 'bf16', ...stochastic }),
      given(n, k, symmetric('column')),
    ],
    products: backward.slice(0, 1),
  }),
  /** Codes that are summed along both axes, that are kept and transposed, and that no product takes. */
  'mixed uses': ([m, n, k]) => ({
    matrices: [
      made(m, n, affine('tensor', 6), {}),
      made(n, k, affine('column'), { source: 1, kept: true }),
      given(m, k, symmetric('tensor')),
      made(m, n, symmetric('row', 7), { kept: true }),
    ],
    products: [backward[0], { a: [0, 'transposed'], b: [2, 'transposed'] }],
  }),
} satisfies Record<string, (sizes: Sizes, option?: number) => Step>;

export function stepCase(
  name: keyof typeof steps,
  sizes: Sizes,
  option?: number,
  poison?: number,
): Case {
  const spec: QuantizingGemmSpec = { op: 'quantizing-gemm', ...steps[name](sizes, option) };
  const operands = Object.entries(operandsOf(spec));
  const label = [name, sizes.join('x'), option, poison !== undefined && `with ${poison}`];
  // A code that falls on the other side of a boundary moves a line of the results.
  const step = 2 ** (8 - Math.min(...spec.matrices.map(({ bits }) => bits)));
  return {
    name: `quantizing-gemm ${label.filter(Boolean).join(' ')}`,
    spec,
    scalars: { key0: 11, key1: 2 ** 32 - 12, key4: 2 ** 31, key5: 14 },
    nonFinite: poison !== undefined,
    inputs(data) {
      const reads = operands.filter(([, { access }]) => access === 'read');
      const inputs = Object.fromEntries(
        reads.map(([operand, { dtype, length }]) => [operand, valuesOf(data, dtype, length)]),
      );
      // Padding that counted as a value would widen this range.
      if (name.startsWith('affine')) inputs.x0 = inputs.x0.map((value) => value + 6);
      if (poison !== undefined) inputs.x0[inputs.x0.length - 2] = poison;
      return inputs;
    },
    check(outcome) {
      for (const [operand, { access }] of operands) {
        if (access === 'read') continue;
        const part = operand.slice(0, -1);
        if (poison !== undefined) {
          if (part === 'c' || part === 'scales') expectVisible(operand, outcome);
        } else if (part === 'c') {
          expectNear(operand, outcome, { overall: 3e-4 * step, worst: 3e-3 * step });
        } else if (part === 'codes') {
          expectClose(operand, outcome, () => 1);
          expectFewDifferences(operand, outcome);
        } else if (part === 'scales') {
          expectClose(operand, outcome, ulps(10));
        } else {
          // An offset is a sum of values up to 16.
          expectClose(operand, outcome, () => ulps(4)(16));
        }
      }
    },
  };
}

export function* quantizingGemmCases(): Iterable<Case> {
  const names = Object.keys(steps) as (keyof typeof steps)[];
  const shapes: Sizes[] = [
    [1, 1, 1],
    [65, 63, 129],
    [72, 40, 136],
    [80, 192, 144],
    [130, 64, 192],
  ];
  for (const name of names) for (const sizes of shapes) yield stepCase(name, sizes);
  for (const name of names.slice(0, 4)) {
    yield stepCase(name, [20, 36, 48], name.startsWith('rotated') ? 16 : 4);
    for (const poison of nonFiniteValues) yield stepCase(name, [5, 64, 70], undefined, poison);
  }
}
