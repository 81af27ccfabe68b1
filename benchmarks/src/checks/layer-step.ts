// Checks `y`, `dx` and `dw` of one step of a layer.
import { type Device, errorMetrics, type Tensor } from '@lowbit/core';
import { exact, type Recipe } from '@lowbit/fqt';
import type { Inputs, Outputs, Problem, Verdict } from '../workload.ts';
import { compareWhole } from './blocks.ts';
import { matrixFactor, productOf, transposeOf } from './factors.ts';
import { areLarge, launchesOf, onOracle } from './oracle.ts';
import { checkProducts } from './product.ts';
import { wholeProductKernel } from './whole-product.ts';

export type Step = (device: Device, recipe: Recipe) => Record<string, Tensor>;

/** In the order in which a layer computes them. */
const labels = ['y', 'dx', 'dw'];

/** For a linear layer whose results are three plain products. Freivalds's check computes none in full. */
export async function checkDirectStep(
  actual: Outputs,
  step: Step,
  { recipe, arithmetic }: { recipe: Recipe; arithmetic: 'f32' | 'bf16' | 'i8' },
  { inputs, generated }: Problem,
  slack: number,
): Promise<Verdict> {
  const [x, w, dy] = [inputs.x, inputs.w, inputs.dy].map(matrixFactor);
  const unrounded = [
    { a: x, b: w },
    { a: dy, b: transposeOf(w) },
    { a: transposeOf(dy), b: transposeOf(x) },
  ];
  const op = arithmetic === 'bf16' ? 'widening-gemm' : 'gemm';
  const launches = () => launchesOf(op, areLarge(inputs), (device) => step(device, recipe));
  const rounded = arithmetic === 'f32' ? unrounded : (await launches()).map(productOf);
  return checkProducts(
    labels.map((label, index) => ({
      label,
      actual: actual[label],
      expected: rounded[index],
      exact: unrounded[index],
    })),
    slack,
    generated,
  );
}

export interface StepTraits {
  /** Gradients come from sampled rows, and a backend's rounding may sample the next row instead. */
  samples?: boolean;
  /** What the method approximates, if that is not the f32 layer. */
  ideal?: Recipe;
}

/** The multiply-adds of one product that the reference can afford. */
const productBudget = 2 ** 31;

const wholeProducts = { gemm: wholeProductKernel, 'widening-gemm': wholeProductKernel };

/** The f32 layer's results, for a step that the reference can afford. */
export const exactStep = (step: Step) =>
  onOracle(false, (device) => step(device, exact()), wholeProducts);

/** A family's methods share their inputs, and so the f32 results. */
const exactResults = new WeakMap<Inputs, Promise<Outputs>>();

export async function checkWholeStep(
  actual: Outputs,
  step: Step,
  recipe: Recipe,
  { inputs, samples, ideal, multiplyAdds }: StepTraits & { inputs: Inputs; multiplyAdds: number },
  slack: number,
): Promise<Verdict> {
  const large = multiplyAdds > productBudget || areLarge(inputs);
  const wholeStep = (of: Recipe) => onOracle(large, (device) => step(device, of), wholeProducts);
  const expected = await wholeStep(recipe);
  const idealResults = ideal ? wholeStep(ideal) : (exactResults.get(inputs) ?? wholeStep(exact()));
  if (!ideal) exactResults.set(inputs, idealResults);
  const unrounded = await idealResults;
  const drawnWidths: Record<string, number | undefined> = samples
    ? { dx: inputs.x.shape.at(-1), dw: expected.dw.length / inputs.w.shape[0] }
    : {};
  const faults = labels.map((label) =>
    compareWhole({
      label,
      actual: actual[label],
      expected: expected[label],
      exact: unrounded[label],
      width: drawnWidths[label] ? Math.ceil(expected[label].length / 8) : 1024,
      rowWidth: drawnWidths[label],
      slack,
    }),
  );
  const errors = labels.map((label) => errorMetrics(actual[label], unrounded[label]));
  return {
    wrong: faults.find(Boolean),
    error: errors.reduce((worst, error) => (error.relativeL1 > worst.relativeL1 ? error : worst)),
  };
}
