import type { OptimizerStepSpec, Scalars } from '@lowbit/core';
import { type Arrays, tabulate } from '../arrays.ts';
import { merge, split } from './split.ts';
import { stateCodecs } from './state-codecs.ts';

/** The weights as f32, however they are stored. */
export function masterWeights(
  spec: OptimizerStepSpec,
  { param, correction }: Arrays,
): ArrayLike<number> {
  if (spec.weights === 'f32') return param;
  return merge({ op: 'merge', length: param.length }, { high: param, correction }).y;
}

/** The new weights and moments, before they are stored. */
export function freshValues(spec: OptimizerStepSpec, inputs: Arrays, scalars: Scalars) {
  const { beta1, gain1, beta2, gain2, decay, stepSize, rootCorrection, eps } = scalars;
  const { grad } = inputs;
  const codecs = stateCodecs(spec.state, spec.shape);
  const oldM = codecs.m.decode(inputs.m, inputs.mScales);
  const oldV = codecs.v.decode(inputs.v, inputs.vScales);
  const oldW = masterWeights(spec, inputs);
  const m = tabulate(grad.length, (i) => beta1 * oldM[i] + gain1 * grad[i]);
  const v = tabulate(grad.length, (i) => beta2 * oldV[i] + gain2 * grad[i] * grad[i]);
  const w = tabulate(
    grad.length,
    (i) => decay * oldW[i] - (stepSize * m[i]) / (Math.sqrt(v[i]) * rootCorrection + eps),
  );
  return { w, m, v };
}

export function optimizerStep(spec: OptimizerStepSpec, inputs: Arrays, scalars: Scalars): Arrays {
  const fresh = freshValues(spec, inputs, scalars);
  const outputs: Arrays = { param: fresh.w };
  if (spec.weights === 'split') {
    const { high, correction } = split({ op: 'split', length: fresh.w.length }, { x: fresh.w });
    Object.assign(outputs, { param: high, correction });
  }
  const codecs = stateCodecs(spec.state, spec.shape);
  for (const moment of ['m', 'v'] as const) {
    const { codes, scales } = codecs[moment].encode(fresh[moment]);
    outputs[moment] = codes;
    if (scales) outputs[`${moment}Scales`] = scales;
  }
  return outputs;
}
