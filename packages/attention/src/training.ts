// f32 attention with a backward pass. Between the passes it keeps one number for each query.
import { asF32, type AttentionBackwardSpec, forwardSpecOf, type Tensor } from '@lowbit/core';
import type { AttentionSample } from './adaptive.ts';
import { arrange } from './layout.ts';
import { scoreScale } from './operands.ts';
import type { AttentionOptions } from './options.ts';
import { lengthsOn } from './padding.ts';

export type TrainingOptions = Pick<AttentionOptions, 'causal' | 'scale' | 'keyLengths'>;

export interface ForwardPass {
  out: Tensor;
  logSumExp: Tensor;
}

function launchOf(given: AttentionSample, { causal = false, ...options }: TrainingOptions) {
  const { sizes, q, k, v } = arrange(given);
  const keyLengths = lengthsOn(q.device, options.keyLengths, sizes);
  const spec: AttentionBackwardSpec = {
    op: 'attention-backward',
    ...{ ...sizes, causal, keyLengths: keyLengths !== undefined },
  };
  const inputs = { q: asF32(q, 'q'), k: asF32(k, 'k'), v: asF32(v, 'v'), keyLengths };
  return { spec, inputs, scale: scoreScale(sizes.dim, options.scale) };
}

/** For `[batch, heads, tokens, dim]`. */
export function attentionForward(sample: AttentionSample, options: TrainingOptions): ForwardPass {
  const { device } = sample.q;
  return device.scope(() => {
    const { spec, inputs, scale } = launchOf(sample, options);
    const rows = [spec.batch, spec.heads, spec.queries];
    const pass = { out: device.empty([...rows, spec.valueDim]), logSumExp: device.empty(rows) };
    device.run(forwardSpecOf(spec), { ...inputs, ...pass }, { scale, keys: spec.keys });
    return pass;
  });
}

/** The gradients of q, k and v, from the forward pass of the same sample and options. */
export function attentionBackward(
  sample: AttentionSample,
  options: TrainingOptions,
  pass: ForwardPass,
  dout: Tensor,
): Record<'dq' | 'dk' | 'dv', Tensor> {
  const { device } = dout;
  return device.scope(() => {
    const { spec, inputs, scale } = launchOf(sample, options);
    const [dq, dk, dv] = [inputs.q, inputs.k, inputs.v].map(({ shape }) => device.empty(shape));
    device.run(spec, { ...inputs, ...pass, dout: asF32(dout, 'dout'), dq, dk, dv }, { scale });
    return { dq, dk, dv };
  });
}
