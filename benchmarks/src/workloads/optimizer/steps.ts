// Running an optimizer on a workload's tensors.
import {
  cast,
  compute,
  type Device,
  type HostTensor,
  lazy,
  reduce,
  StoredWeights,
  type Tensor,
} from '@lowbit/core';
import {
  createOptimizer,
  optimizerDefaults,
  type OptimizerName,
  type OptimizerOptions,
  type Parameter,
} from '@lowbit/optim';
import { rootMeanSquare } from '../../checks/compare.ts';
import { param, type Params } from '../../params.ts';
import type { Problem } from '../../workload.ts';

export type Settings = Params & Record<'rows' | 'cols' | 'steps', number>;

/** Every optimizer takes these keys, so that one command can run all. Each ignores those it lacks. */
export const commonParams = {
  rows: param.size(4096),
  cols: param.size(4096),
  /** How many gradients the checked result has seen. One step is timed. */
  steps: param.size(3),
  lr: param.real(1e-3),
  beta1: param.real(0.9, { below: 1 }),
  beta2: param.real(0.999, { below: 1 }),
  eps: param.real(1e-8, { min: 1e-30 }),
  weightDecay: param.real(0.01),
};

export const opsPerParameter = 14;

/** What rounding to f32 adds to the change of a weight over `steps`. */
export const roundingNoise = (start: Float32Array, steps: number) =>
  2 ** -22 * Math.sqrt(steps) * rootMeanSquare(start);

export const tensorAxes = {
  inputs: { param: ['...rows', 'cols'], grad: ['steps', '...rows', 'cols'] },
  outputs: { param: ['...rows', 'cols'] },
};

/** The keys that the optimizer has. */
export function optionsOf(name: OptimizerName, params: Params): OptimizerOptions {
  const known = optimizerDefaults(name);
  return Object.fromEntries(Object.entries(params).filter(([key]) => key in known));
}

/** The parts of a tensor along its first axis. */
export function unstacked({ dtype, shape: [count, ...shape], bytes }: HostTensor): HostTensor[] {
  const size = bytes.length / count;
  return Array.from({ length: count }, (_, i) => ({
    dtype,
    shape,
    bytes: bytes.subarray(i * size, (i + 1) * size),
  }));
}

export function prepareSteps(
  device: Device,
  name: OptimizerName,
  weights: Parameter,
  { params, inputs, generated, seed }: Problem<Settings>,
) {
  const optimizer = createOptimizer(name, [weights], { ...optionsOf(name, params), seed });
  const microbatches = Number(params.microbatches ?? 1);
  const staged = device.empty(inputs.param.shape, inputs.grad.dtype);
  const stored = StoredWeights.of(weights);
  const narrowed =
    generated && stored.is('split') ? (stored.main.dtype as 'bf16' | 'f16') : undefined;
  let grad = staged;
  /** NaN if a gradient was skipped for not being finite, which the weights cannot show. */
  const withRefusals = (values: Tensor) => {
    const { '0/refusals': refusals, '0/gradScales': flags = refusals } =
      optimizer.stateDict().tensors;
    return flags ? compute(lazy(reduce('sum', flags).reshape([])).add(values)) : values;
  };
  return {
    outputs() {
      for (const [index, { bytes }] of unstacked(inputs.grad).entries()) {
        staged.writeBytes(bytes);
        if (grad !== staged) grad.dispose();
        grad = narrowed ? cast(staged, narrowed) : staged;
        if ((index + 1) % microbatches === 0 || index + 1 === params.steps) optimizer.step([grad]);
        else optimizer.addGradient(weights, grad);
      }
      return { param: withRefusals(stored.masterValues()) };
    },
    run() {
      for (let batch = 1; batch < microbatches; batch++) optimizer.addGradient(weights, grad);
      return void optimizer.step([grad]);
    },
    stateBytes: () => optimizer.stateBytes,
  };
}
