// A planner sees only the spec and the device's tuning. Sizes choose among a shader's variants, and
// under every tuning the suite's sizes must reach those that a user's would.
import { allCases } from '@lowbit/conformance/ops/index';
import { kernelsFor } from '@lowbit/conformance/sample';
import { type KernelSpec, LowbitError, operandsOf } from '@lowbit/core';
import { expect, test } from 'vitest';
import { planners } from '../src/ops/index.ts';
import { byteTunings, floatTunings } from '../src/tune.ts';
import { portable, type Tuning } from '../src/tuning.ts';
import { stepsOf } from './steps.ts';

const resizings = [4, 16, 64].flatMap((by) => [(size) => size * by, (size) => size * by + 1]);
const notSizes = ['bits', 'constants', 'axis', 'offset', 'batch'];

function resized(spec: KernelSpec, resize: (size: number) => number): KernelSpec[] {
  const changed = Object.entries(spec).map(([key, value]) => {
    if (key === 'shape') return [key, value.map((size) => (size > 1 ? resize(size) : size))];
    return [key, typeof value === 'number' && !notSizes.includes(key) ? resize(value) : value];
  });
  const other = Object.fromEntries(changed);
  try {
    operandsOf(other);
    return [other];
  } catch (error) {
    if (error instanceof LowbitError) return [];
    throw error;
  }
}

/** These combine too many choices for a case each, so each value of each constant counts alone. */
const combinatorial = [
  'map',
  'reduce',
  'optimizer-step',
  'smmf-step',
  'lpmm-step',
  'widening-gemm',
];
const files = new Map<string, number>();

/** Each variant that the specs run, with one spec that does. */
function variantsOf(specs: KernelSpec[], tuning: Tuning): Map<string, KernelSpec> {
  const variants = new Map<string, KernelSpec>();
  for (const spec of specs) {
    for (const { sources, entry, constants = {} } of stepsOf(spec, tuning)) {
      for (const text of sources) if (!files.has(text)) files.set(text, files.size);
      const ids = sources.map((text) => files.get(text));
      const own = 'instructions' in spec || spec.op === 'widening-gemm';
      const parts = combinatorial.includes(spec.op) ? Object.entries(constants) : [constants];
      // A product's sides are files, and so each of those counts alone too.
      for (const part of [...parts, ...(spec.op === 'widening-gemm' ? ids : [])]) {
        variants.set(JSON.stringify([own ? spec.op : ids, entry, part]), spec);
      }
    }
  }
  return variants;
}

const cases = allCases().map(({ spec }) => spec);
const suite = kernelsFor(planners, cases);
const others = kernelsFor(
  planners,
  cases.flatMap((spec) => resizings.flatMap((by) => resized(spec, by))),
);

/** `fallback` is the tuning whose shaders stand in at sizes that those of `tuning` cannot take. */
function expectReached(ops: RegExp, least: number, tuning: Tuning, fallback?: Tuning): void {
  const [some, more] = [suite, others].map((specs) => specs.filter(({ op }) => ops.test(op)));
  const reached = new Map([
    ...variantsOf(some, tuning),
    ...(fallback ? variantsOf(some, fallback) : []),
  ]);
  const possible = variantsOf(more, tuning);
  expect(possible.size).toBeGreaterThan(least);
  const missed = [...possible].filter(([variant]) => !reached.has(variant));
  expect(missed.map(([variant, { op }]) => `${op} ${variant}`)).toEqual([]);
}

test('the conformance suite runs every variant that other sizes would', () => {
  expectReached(/./, 150, portable);
});

const offer = { workgroupBytes: 49_152, fragment: { rows: 16, cols: 16, depth: 32, lanes: 32 } };
const [dot4, floats, matrices] = byteTunings(floatTunings(offer).at(-1) as Tuning, offer);
const tuned = /^((encoding-)?gemm|attention.*)$/;

test('and so it does with subgroup matrices', () => expectReached(tuned, 50, matrices));

test('and with codes summed in f32', () => expectReached(tuned, 50, floats, dot4));
