// Checks `y`, `dx` and `dw` of one step of a layer.
import { type Device, errorMetrics, type Tensor } from '@lowbit/core';
import { exact, type Recipe } from '@lowbit/fqt';
import type { Outputs, Problem, Verdict } from '../workload.ts';
import { compare } from './compare.ts';
import { launchesOf, onReference } from './on-reference.ts';
import { checkProducts, productOf } from './product.ts';
import { wholeProductKernel } from './whole-product.ts';

export type Step = (device: Device, recipe: Recipe) => Record<string, Tensor>;

/** In the order in which a layer computes them. */
const labels = ['y', 'dx', 'dw'];

/** For a linear layer whose results are three products as they come. It forms none of them. */
export async function checkDirectStep(
  actual: Outputs,
  step: Step,
  recipe: Recipe,
  slack: number,
): Promise<Verdict> {
  const productsOf = async (of: Recipe) =>
    (await launchesOf('gemm', (device) => step(device, of))).map(productOf);
  const [rounded, unrounded] = [await productsOf(recipe), await productsOf(exact())];
  return checkProducts(
    labels.map((label, index) => ({
      label,
      actual: actual[label],
      expected: rounded[index],
      exact: unrounded[index],
    })),
    slack,
  );
}

export interface StepTraits {
  /** Gradients come from drawn rows, and a backend's rounding may move a draw to the next row. */
  samples?: boolean;
  /** What the method approximates, if that is not the f32 layer. */
  ideal?: Recipe;
}

const wholeStep = (step: Step, recipe: Recipe) =>
  onReference((device) => step(device, recipe), { gemm: wholeProductKernel });

/** A family's methods share their inputs, and so the f32 results. */
const exactResults = new WeakMap<Problem['inputs'], Promise<Outputs>>();

export async function checkWholeStep(
  actual: Outputs,
  step: Step,
  recipe: Recipe,
  { inputs, samples, ideal }: StepTraits & Pick<Problem, 'inputs'>,
  slack: number,
): Promise<Verdict> {
  const expected = await wholeStep(step, recipe);
  const idealResults = ideal
    ? wholeStep(step, ideal)
    : (exactResults.get(inputs) ?? wholeStep(step, exact()));
  if (!ideal) exactResults.set(inputs, idealResults);
  const unrounded = await idealResults;
  const faults = labels.map((label) =>
    compare({
      label,
      actual: actual[label],
      expected: expected[label],
      exact: unrounded[label],
      width: samples && label !== 'y' ? Math.ceil(expected[label].length / 8) : 1024,
      slack,
    }),
  );
  const errors = labels.map((label) => errorMetrics(actual[label], unrounded[label]));
  return {
    wrong: faults.find(Boolean),
    error: errors.reduce((worst, error) => (error.relativeL1 > worst.relativeL1 ? error : worst)),
  };
}
