import { attentionBackward, attentionForward } from '@lowbit/attention';
import {
  type AttentionBackwardSpec,
  type Device,
  errorMetrics,
  runDecomposition,
} from '@lowbit/core';
import { checkAttention } from '../checks/attention.ts';
import { compareWhole } from '../checks/blocks.ts';
import { rootMeanSquare } from '../checks/compare.ts';
import { onOracle } from '../checks/oracle.ts';
import { param } from '../params.ts';
import { f32Bytes, mapValues, sum, uploadF32 } from '../tensors.ts';
import { defineWorkload, type Problem } from '../workload.ts';
import * as forward from './attention.ts';

const inputs = { ...forward.inputs, dout: forward.outputs.out };
const gradients = { dq: inputs.q, dk: inputs.k, dv: inputs.v };
const outputs = { ...forward.outputs, ...gradients };

/** The operations that the reference does in about a second. */
const referenceBudget = 2 ** 27;

/** The backward pass makes the scores again, so it has five products to the forward pass's two. */
function cost(settings: forward.Settings) {
  const { dim, valueDim } = settings;
  return {
    ops: (forward.cost(settings).ops / (dim + valueDim)) * (4 * dim + 3 * valueDim),
    bytesMoved: sum(f32Bytes(settings, inputs, outputs)),
  };
}

/** By the decomposition, which shares no code with a backend's backward kernel. */
function expectedGradients(device: Device, { params, inputs }: Problem<forward.Settings>) {
  const { seq: queries, ...sizes } = params;
  const spec: AttentionBackwardSpec = {
    op: 'attention-backward',
    ...sizes,
    queries,
    keyLengths: false,
  };
  const { q, k, v, dout } = mapValues(inputs, (tensor) => uploadF32(device, tensor));
  const [dq, dk, dv] = [q, k, v].map(({ shape }) => device.empty(shape));
  const pass = attentionForward({ q, k, v }, { causal: params.causal });
  runDecomposition(
    device,
    spec,
    { q, k, v, ...pass, dout, dq, dk, dv },
    { scale: params.dim ** -0.5 },
  );
  return { dq, dk, dv };
}

export const attentionTraining = defineWorkload<forward.Settings>({
  name: 'attention/train-f32',
  summary: 'the forward and backward pass of attention in f32, which keep no scores',
  arithmetic: 'f32',
  params: {
    ...forward.params,
    heads: param.size(12),
    kvHeads: param.size(12, 'heads'),
    causal: param.flag(true),
  },
  suites: {
    full: [
      { batch: 4, heads: 9, kvHeads: 3, seq: 256 },
      { batch: 8, seq: 128, causal: false },
      { heads: 3, kvHeads: 1, seq: 1001, dim: 80 },
    ],
    edge: [{ heads: 4, seq: 512 }],
    gpu: [{ batch: 2 }],
  },
  inputs,
  outputs,
  validate: forward.validate,
  generate: (settings) => forward.generate(settings, inputs),
  realistic: {
    ...forward.realistic,
    exact: (problem) => onOracle(true, (device) => expectedGradients(device, problem)),
  },
  cost,
  prepare(device, problem) {
    const { q, k, v, dout } = mapValues(problem.inputs, (tensor) => uploadF32(device, tensor));
    const { batch, heads, seq, causal } = problem.params;
    const saved = sum(f32Bytes(problem.params, forward.inputs, forward.outputs));
    return {
      run() {
        const pass = attentionForward({ q, k, v }, { causal });
        return { out: pass.out, ...attentionBackward({ q, k, v }, { causal }, pass, dout) };
      },
      stateBytes: () => saved + 4 * batch * heads * seq,
    };
  },
  async check(actual, problem, slack) {
    const exact = forward.exactLaunch(problem);
    const fixedRowSums = problem.generated;
    const { wrong } = checkAttention(
      { out: actual.out, expected: exact, exact, fixedRowSums },
      slack,
    );
    const large = cost(problem.params).ops > referenceBudget;
    const expected = await onOracle(large, (device) => expectedGradients(device, problem));
    // Where a query sees one key, its gradient is a difference of equal numbers.
    const noise = 1e-6 + slack * rootMeanSquare(expected.dv);
    const faultOf = (label: string) =>
      compareWhole({ label, actual: actual[label], expected: expected[label], slack, noise });
    return {
      wrong: wrong ?? faultOf('dq') ?? faultOf('dk') ?? faultOf('dv'),
      error: errorMetrics(actual.dq, expected.dq),
    };
  },
});
