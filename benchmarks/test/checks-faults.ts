// Solves a workload, and spoils its answer in the ways that a check must notice.
import { openDevice } from '@lowbit/select';
import { rootMeanSquare } from '../src/checks/compare.ts';
import { type Params, resolveParams } from '../src/params.ts';
import { findWorkload } from '../src/plan.ts';
import { floatsOf, generateInputs } from '../src/tensors.ts';
import { firstOutputs } from '../src/workers/routes.ts';
import type { Outputs, Problem, Workload } from '../src/workload.ts';
import { builtinWorkloads } from '../src/workloads/index.ts';

export function problemOf(workload: Workload, given: Partial<Params>, generated = true): Problem {
  const params = resolveParams(workload.params, given);
  return { params, inputs: generateInputs(workload, params), generated, seed: 0 };
}

/** Ragged, and large enough for the matrices to be made of repeats. */
const smallSizes = {
  ...{ m: 70, n: 130, k: 160, rows: 270, cols: 256 },
  ...{ heads: 2, kvHeads: 1, seq: 70, keys: 133, dim: 24, causal: true },
  ...{ batch: 2, height: 5, width: 5, channels: 128 },
  ...{ tokens: 130, features: 160, headDim: 16, stateDim: 16, chunk: 32 },
  ...{ nodes: 300, edges: 1200, hidden: 32, tensors: 5 },
};

/** Beside each of these keys, some others mean something else. */
const sizesBeside: Record<string, Params> = {
  window: { n: 12 },
  rank: { batch: 16 },
  tensors: { rows: 64, cols: 72 },
  context: { model: 'tiny', context: 24 },
  classes: { width: 128, batch: 32 },
};

export function smallProblem(workload: Workload, given: Params = {}, generated = true): Problem {
  const own = Object.keys(workload.params).map((key) => sizesBeside[key]);
  return problemOf(workload, Object.assign({}, smallSizes, ...own, given), generated);
}

export async function solve(workload: Workload, problem: Problem, backend = 'wasm') {
  const device = await openDevice(backend, { threads: 1 });
  try {
    return await firstOutputs(device, await workload.prepare(device, problem));
  } finally {
    await device.close();
  }
}

const blockWidth = 64;

/**
 * A block holds what it did before the work: zeros, or the input that is updated in place. It is the
 * first past the middle of which this changes each quarter by an ordinary amount.
 */
function withStaleBlock(values: Float32Array, before: Float32Array): Float32Array {
  const change = values.map((value, i) => value - before[i]);
  const ordinary = 0.7 * rootMeanSquare(change);
  const changes = (start: number) =>
    [0, 16, 32, 48].every(
      (from) => rootMeanSquare(change.subarray(start + from, start + from + 16)) >= ordinary,
    );
  const places = values.length - blockWidth + 1;
  let start = Math.floor(0.6 * places) | 1;
  for (let tried = 0; !changes(start); start = (start + 1) % places) {
    if (++tried > places) throw new Error('the work changes no block');
  }
  const spoiled = values.slice();
  spoiled.set(before.subarray(start, start + blockWidth), start);
  return spoiled;
}

/** Wrong answers to `problem`, each with its description. */
async function* faultsOf(
  workload: Workload,
  problem: Problem,
  right: Outputs,
): AsyncGenerator<[string, Outputs]> {
  for (const [name, values] of Object.entries(right)) {
    const inPlace = name in problem.inputs;
    const before = inPlace ? floatsOf(problem.inputs[name]) : new Float32Array(values.length);
    const having = (spoiled: Float32Array) => ({ ...right, [name]: spoiled });
    yield [`${name} times 0.95`, having(values.map((value) => 0.95 * value))];
    if (inPlace) {
      const shorter = values.map((value, i) => before[i] + 0.95 * (value - before[i]));
      yield [`the change of ${name} times 0.95`, having(shorter)];
    }
    yield [`a stale block in ${name}`, having(withStaleBlock(values, before))];
  }
  if (workload.baselineParams) {
    const params = { ...problem.params, ...workload.baselineParams(problem.params) };
    yield ['the answer in floats', await solve(workload, { ...problem, params })];
  }
  if (workload.baseline) {
    const baseline = findWorkload(builtinWorkloads, workload.baseline);
    const params = resolveParams(baseline.params, problem.params);
    yield [`the answer of ${baseline.name}`, await solve(baseline, { ...problem, params })];
  }
}

/** What the check gets wrong about `workload`: nothing, if all is well. */
export async function misjudged(workload: Workload, problem: Problem, backend?: string) {
  const right = await solve(workload, problem, backend);
  const { wrong } = await workload.check(right, problem, 0);
  const mistakes = wrong === undefined ? [] : [`refused the right answer: ${wrong}`];
  for await (const [fault, outputs] of faultsOf(workload, problem, right)) {
    if (!(await workload.check(outputs, problem, 0)).wrong) mistakes.push(`accepted ${fault}`);
  }
  return mistakes;
}
