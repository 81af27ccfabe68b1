import {
  fromBf16,
  type MixedOperand,
  type MixedProduct,
  type SignedCodeType,
  toBf16,
} from '@lowbit/core';
import type { Arrays } from '@lowbit/reference/arrays';
import { storedIndex } from '@lowbit/reference/ops/gemm';
import { around, type Case, cycle, nonFiniteValues, randomOperands } from '../case.ts';
import { expectClose, expectExact } from '../compare.ts';

type Shape = readonly [m: number, n: number, k: number, batch?: number];
type Layout = MixedOperand['layout'];

interface Variant {
  label: string;
  change(inputs: Record<string, Float32Array>): void;
  nonFinite?: boolean;
  /** Every partial sum is a whole number that f32 holds. */
  exact?: boolean;
}

export const floats = (dtype: 'f32' | 'bf16', layout: Layout = 'rows'): MixedOperand => ({
  ...{ dtype, layout },
  ...{ block: 0, offsets: false },
});

export const codes = (
  dtype: SignedCodeType,
  block: number,
  offsets = false,
  layout: Layout = 'rows',
): MixedOperand => ({ dtype, layout, block, offsets });

/** For each row, the length of a vector that bounds every term of its sums. */
function rowNorms(name: 'a' | 'b', spec: MixedProduct, inputs: Arrays): Float64Array {
  const { layout, block, offsets } = spec[name];
  const rows = name === 'a' ? spec.m : spec.n;
  const [values, scales, shifts] = ['', 'Scales', 'Offsets'].map((part) => inputs[name + part]);
  return new Float64Array(spec.batch * rows).map((_, row) => {
    let squares = 0;
    for (let depth = 0; depth < spec.k; depth++) {
      const at = storedIndex(layout, rows, spec.k, row, depth);
      const group = Math.floor(at / block);
      const size = Math.abs(values[at] * (block ? scales[group] : 1));
      squares += (size + (offsets ? Math.abs(shifts[group]) : 0)) ** 2;
    }
    return Math.sqrt(squares);
  });
}

/** The type of a chooses the op. */
export function productCase(
  [m, n, k, batch = 1]: Shape,
  a: MixedOperand,
  b: MixedOperand,
  variant?: Variant,
): Case {
  const op = a.block ? 'block-gemm' : 'widening-gemm';
  const spec = { op, batch, m, n, k, a, b } as const;
  const side = ({ dtype, layout, block, offsets }: MixedOperand) =>
    [dtype, layout, block, offsets && 'offsets'].filter(Boolean).join('/');
  return {
    name: `${op} ${batch}x${m}x${n}x${k} a=${side(a)} b=${side(b)} ${variant?.label ?? 'random'}`,
    spec,
    nonFinite: variant?.nonFinite,
    inputs(data) {
      const inputs = randomOperands(spec, data);
      for (const name of ['a', 'b'] as const) {
        if (spec[name].dtype !== 'bf16') continue;
        inputs[name] = inputs[name].map((value) => fromBf16(toBf16(value)));
      }
      variant?.change(inputs);
      return inputs;
    },
    check(outcome) {
      if (variant?.exact) return expectExact('c', outcome);
      const left = rowNorms('a', spec, outcome.inputs);
      const right = rowNorms('b', spec, outcome.inputs);
      const column = (i: number) => Math.floor(i / (m * n)) * n + (i % n);
      expectClose('c', outcome, (_, i) => 1e-6 * left[Math.floor(i / n)] * right[column(i)]);
    },
  };
}

const orientations = [
  ['rows', 'rows'],
  ['rows', 'transposed'],
  ['transposed', 'transposed'],
  ['transposed', 'rows'],
] as const;

/** Around the tiles, with odd depths, and long enough for each route and for several blocks. */
const wideningShapes: Shape[] = [
  [1, 1, 1],
  [3, 1, 200],
  [1, 67, 260],
  [2, 9, 4230, 2],
  [5, 70, 131],
  [16, 21, 1090],
  [17, 65, 33, 3],
  [19, 33, 1027],
  [31, 130, 64],
  [32, 258, 262],
  [70, 17, 1100],
];

function* wideningCases(): Iterable<Case> {
  const weights = [
    ['i4', 32, true],
    ['i8', 64, false],
    ['i4', 7, false],
    ['i8', 1000, true],
    ['i2', 128, true],
    ['i1', 40, true],
  ] as const;
  for (const [index, shape] of wideningShapes.entries()) {
    const [aLayout, bLayout] = cycle(orientations.slice(1), index);
    yield productCase(shape, floats('bf16'), floats('bf16'));
    yield productCase(shape, floats('bf16', aLayout), floats('bf16', bLayout));
    yield productCase(shape, floats('f32'), floats('bf16', index % 3 ? 'rows' : 'transposed'));
    for (const [turn, layout] of (['rows', 'transposed'] as const).entries()) {
      const [dtype, block, offsets] = cycle(weights, index + turn);
      const a = floats(index % 4 === 3 ? 'bf16' : 'f32', turn ? 'rows' : aLayout);
      yield productCase(shape, a, codes(dtype, block, offsets, layout));
    }
  }
  yield productCase([19, 37, 71], floats('bf16'), floats('f32', 'transposed'));
  // Lines of whole 16 bytes, which a GPU reads as they lie, for tiles of every size.
  for (const [index, [aLayout, bLayout]] of orientations.entries()) {
    const [a, b] = [floats('bf16', aLayout), floats('bf16', bLayout)];
    yield productCase([136, 264, 69 + index, 1 + (index % 2)], a, b);
    yield productCase([8, 24, 1100 + index], a, b);
  }
  // Enough matrices for a GPU to choose its largest tiles.
  yield productCase([65, 68, 40, 128], floats('bf16'), floats('bf16'));
  yield productCase([65, 68, 8, 128], floats('f32'), codes('i4', 32, true));
}

const blockShapes: Shape[] = [
  [1, 1, 32],
  [1, 67, 256],
  [1, 530, 576],
  [2, 9, 160, 2],
  [4, 6, 4224],
  ...around(16).map((m, i): Shape => [m, 63 + i, 96 + 128 * i]),
  [50, 7, 2112, 2],
  [51, 17, 64],
  [22, 130, 128],
  [103, 40, 384],
];

function* blockCases(): Iterable<Case> {
  for (const [index, shape] of blockShapes.entries()) {
    const k = shape[2];
    yield productCase(shape, codes('i8', 32), codes('i4', 32, index % 2 === 1));
    yield productCase(shape, codes('i8', 32), codes('i8', 32, index % 2 === 0));
    // Blocks that are whole rows, that do not divide them, and that span several.
    const a = codes(cycle(['i8', 'i4'], index), cycle([k, 64, 96, 3 * k], index), index % 3 === 0);
    const bType = cycle(['i4', 'i8', 'i4', 'i2', 'i8', 'i1', 'i4'] as const, index);
    yield productCase(shape, a, codes(bType, cycle([64, 128, 64, k, 160], index), index % 4 < 2));
  }
  // These would saturate a pair of byte products, or overflow short sums.
  for (const [bType, left, right] of [
    ['i8', -128, -128],
    ['i8', -128, 127],
    ['i4', -128, 7],
    ['i4', 127, -8],
  ] as const) {
    for (const m of [3, 52]) {
      yield productCase([m, 17, 288], codes('i8', 32), codes(bType, 32), {
        label: `all ${left} by ${right}`,
        exact: true,
        change({ a, b, aScales, bScales }) {
          [aScales, bScales].forEach((scales) => scales.fill(1));
          a.fill(left);
          b.fill(right);
        },
      });
    }
  }
}

/** Whole runs and whole vectors, which let a GPU read weights where they lie. */
function* alignedCases(): Iterable<Case> {
  const weights = (layout: Layout, width: number) => [
    floats('bf16', layout),
    codes('i8', width, false, layout),
    codes('i4', 32, true, layout),
    codes('i8', 64, true, layout),
    codes('i4', width, false, layout),
  ];
  const fewRows: Shape[] = [
    [1, 35, 96],
    [2, 3, 8480, 2],
    [7, 33, 160],
    [19, 5, 2336],
  ];
  for (const [index, shape] of fewRows.entries()) {
    for (const [turn, b] of weights('rows', shape[2]).entries())
      yield productCase(shape, floats((index + turn) % 3 ? 'f32' : 'bf16'), b);
  }
  // One row, as in decoding: with fewer rows of b than a CPU reads at once, and for several threads.
  yield productCase([1, 3, 48], floats('f32'), codes('i8', 16, true));
  yield productCase([1, 345, 576], floats('f32'), codes('i8', 576));
  yield productCase([1, 37, 320], floats('f32'), codes('i8', 64, true));
  for (const b of weights('transposed', 136))
    yield productCase([130, 136, 72, 2], floats(b.block === 64 ? 'bf16' : 'f32'), b);
  yield productCase([5, 8, 1000], floats('f32'), codes('i8', 8, false, 'transposed'));
  // Enough matrices for a GPU to choose tiles.
  for (const b of weights('rows', 96).slice(0, 3))
    yield productCase([65, 3, 96, 48], floats('f32'), b);
  yield productCase([130, 131, 40], floats('f32'), floats('bf16'));
  yield productCase([65, 3, 128, 48], codes('i8', 64), codes('i4', 128));
  for (const block of [32, 64])
    yield productCase([130, 131, 5 * block, 2], codes('i8', block, true), codes('i4', block, true));
  for (const [m, layout] of [
    [9, 'rows'],
    [70, 'transposed'],
  ] as const) {
    yield productCase([m, 32, 32], floats('f32'), codes('i8', 32, false, layout), {
      label: 'that needs every bit of a',
      exact: true,
      change({ a, b, bScales }) {
        a.forEach((_, i) => (a[i] = (-1) ** i * (2 ** 24 - 1 - 2 * i)));
        b.forEach((_, i) => (b[i] = Number(i % 33 === 0)));
        bScales.fill(1);
      },
    });
  }
}

/** A poisoned value or scale reaches its own row or column, and no other. */
function* nonFiniteCases(): Iterable<Case> {
  for (const [index, poison] of nonFiniteValues.entries()) {
    const poisoned = (name: string, at: number): Variant => ({
      label: `with ${poison} in ${name}`,
      nonFinite: true,
      change: (inputs) => void (inputs[name][at] = poison),
    });
    const [side, m] = [cycle(['a', 'b'], index), cycle([2, 1, 49], index)];
    yield productCase([m, 11, 131], floats('bf16'), floats('bf16'), poisoned(side, 131));
    yield productCase([1, 11, 160], floats('f32'), codes('i8', 32), poisoned('bScales', 5));
    const weights = codes('i4', 32, true);
    yield productCase([m, 11, 160], floats('f32'), weights, poisoned('bScales', 5));
    yield productCase([m, 11, 160], codes('i8', 32), weights, poisoned(`${side}Scales`, 5));
  }
}

export function* mixedGemmCases(): Iterable<Case> {
  yield* [...wideningCases(), ...blockCases(), ...alignedCases(), ...nonFiniteCases()];
}
