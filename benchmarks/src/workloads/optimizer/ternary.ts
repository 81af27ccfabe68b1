// The ternary step is all whole numbers, so a plain loop checks every weight exactly.
import { errorMetrics, normalValues, randomKey, randomUniform } from '@lowbit/core';
import { integerWeights } from '@lowbit/optim';
import { randomSources } from '@lowbit/optim/method';
import { checkedSettings } from '@lowbit/optim/methods/index';
import { param } from '../../params.ts';
import { f32Tensor, fillRepeating, floatsOf } from '../../tensors.ts';
import { defineWorkload, type Outputs, type Problem, type Workload } from '../../workload.ts';
import {
  commonParams,
  unstacked,
  optionsOf,
  prepareSteps,
  type Settings,
  tensorAxes,
} from './steps.ts';

/** A prime, so that no row or tile lines up with it. */
const period = 65_521;

/** A user's float weights start from their signs. */
const levelsOf = ({ inputs }: Problem<Settings>) => floatsOf(inputs.param).map(Math.sign);

/** Whether each element's gradient keeps its sign, or counts as 0. */
function survivors(ternarizer: unknown, grad: Float32Array, uniform: (index: number) => number) {
  if (ternarizer === 'sign') return () => true;
  const sizes = grad.map(Math.abs).sort();
  if (ternarizer === 'terngrad') {
    return (i: number) => Math.fround(uniform(i) * sizes[sizes.length - 1]) < Math.abs(grad[i]);
  }
  const dropped = Math.floor(0.1 * grad.length);
  let tiesLeft = dropped - sizes.indexOf(sizes[dropped]);
  return (i: number) =>
    Math.abs(grad[i]) > sizes[dropped] || (Math.abs(grad[i]) === sizes[dropped] && tiesLeft-- <= 0);
}

function check(outputs: Outputs, problem: Problem<Settings>) {
  const { lr, lrDecay, beta1, ternarizer } = problem.params;
  const start = levelsOf(problem);
  // Beside the random weights and momentum, their means but for the clamp.
  const [w, meanW] = [Int8Array.from(start), start.slice()];
  const [m, meanM] = [new Int8Array(w.length), new Float32Array(w.length)];
  const gain = Math.fround(1 - Number(beta1));
  for (const [index, tensor] of unstacked(problem.inputs.grad).entries()) {
    const [grad, rate] = [
      floatsOf(tensor),
      Math.fround(Number(lr) / (index + 1) ** Number(lrDecay)),
    ];
    const sources = randomSources(problem.seed, 0, index + 1, 1);
    const [gKey, mKey, wKey] = (['g', 'm', 'w'] as const).map((role) => randomKey(sources(role)));
    const survives = survivors(ternarizer, grad, (i) => randomUniform(gKey.key0, gKey.key1, i));
    for (let i = 0; i < w.length; i++) {
      const g = survives(i) ? Math.sign(grad[i]) : 0;
      if (randomUniform(mKey.key0, mKey.key1, i) < gain) m[i] = g;
      if (m[i] !== -w[i] && randomUniform(wKey.key0, wKey.key1, i) < rate) w[i] -= m[i];
      meanM[i] += gain * (g - meanM[i]);
      meanW[i] = Math.min(1, Math.max(-1, meanW[i] - rate * meanM[i]));
    }
  }
  const fault = outputs.param.findIndex((value, i) => value !== w[i]);
  const change = (values: Float32Array) =>
    values.subarray(0, 2 ** 20).map((value, i) => value - start[i]);
  return {
    wrong: fault < 0 ? undefined : `weight ${fault} is ${outputs.param[fault]}, not ${w[fault]}`,
    error: errorMetrics(change(outputs.param), change(meanW)),
  };
}

export function ternaryWorkload(suites: Workload<Settings>['suites']) {
  return defineWorkload<Settings>({
    name: 'optimizer/ternary',
    summary: 'weights and momentum of -1, 0 and 1, which move at random',
    baseline: 'optimizer/sgdm-f32',
    arithmetic: 'f32',
    params: {
      ...commonParams,
      lr: param.real(0.75),
      lrDecay: param.real(1),
      ternarizer: param.choice('sign', 'deterministic', 'terngrad'),
    },
    suites,
    ...tensorAxes,
    validate: (params) => void checkedSettings('ternary', optionsOf('ternary', params)),
    generate({ rows, cols, steps }) {
      const [weights, grads] = [
        new Float32Array(rows * cols),
        new Float32Array(steps * rows * cols),
      ];
      const levels = normalValues(period, { seed: 0 }).map((x) =>
        Math.abs(x) < 0.125 ? 0 : Math.sign(x),
      );
      fillRepeating(weights, levels);
      fillRepeating(grads, normalValues(period, { seed: 0, stream: 1 }, 0.01));
      return {
        param: f32Tensor(weights, [rows, cols]),
        grad: f32Tensor(grads, [steps, rows, cols]),
      };
    },
    cost: ({ rows, cols }) => ({ ops: 6 * rows * cols, bytesMoved: 5 * rows * cols }),
    prepare: (device, problem) =>
      prepareSteps(
        device,
        'ternary',
        integerWeights(device, levelsOf(problem), problem.inputs.param.shape),
        problem,
      ),
    check,
  });
}
