// f32 attention with a backward pass. Between the passes it keeps one number for each query.
import {
  asF32,
  type AttentionBackwardSpec,
  forwardSpecOf,
  type KernelSpec,
  type Tensor,
} from '@lowbit/core';
import type { AttentionSample } from './adaptive.ts';
import { arrange } from './layout.ts';
import { scoreScale } from './operands.ts';
import type { AttentionOptions } from './options.ts';
import { lengthsOn } from './padding.ts';

export interface TrainingOptions extends Pick<AttentionOptions, 'causal' | 'scale' | 'keyLengths'> {
  /** Tensors are then `[batch, tokens, heads, dim]`, and the kernel applies any `rope`. */
  tokensFirst?: Pick<AttentionOptions, 'rope'>;
}

export interface ForwardPass {
  out: Tensor;
  logSumExp: Tensor;
}

/** The shape alone, for its checks: no element moves. */
const asHeadsFirst = (x: Tensor) => x.reshape([0, 2, 1, 3].map((axis) => x.shape[axis]));

function launchOf({ q, k, v }: AttentionSample, options: TrainingOptions) {
  const { causal = false, tokensFirst } = options;
  const { sizes } = arrange(
    tokensFirst ? { q: asHeadsFirst(q), k: asHeadsFirst(k), v: asHeadsFirst(v) } : { q, k, v },
  );
  const keyLengths = lengthsOn(q.device, options.keyLengths, sizes);
  const rope = tokensFirst?.rope?.tablesFor(sizes.queries, sizes.dim, sizes.keys - sizes.queries);
  const fields = { ...sizes, causal, keyLengths: keyLengths !== undefined };
  const backward: AttentionBackwardSpec = { op: 'attention-backward', ...fields };
  const rotated = { ...fields, ...(rope && { rope: rope.sizes }) };
  const specs: Record<'forward' | 'backward', KernelSpec> = tokensFirst
    ? {
        forward: { op: 'multihead-attention', ...rotated },
        backward: { op: 'multihead-attention-backward', ...rotated },
      }
    : { forward: forwardSpecOf(backward), backward };
  const inputs = {
    q: asF32(q, 'q'),
    k: asF32(k, 'k'),
    v: asF32(v, 'v'),
    keyLengths,
    ...rope?.tables,
  };
  return { sizes, specs, inputs, scale: scoreScale(sizes.dim, options.scale) };
}

/** For `[batch, heads, tokens, dim]`, unless the options say otherwise. */
export function attentionForward(sample: AttentionSample, options: TrainingOptions): ForwardPass {
  const { device, shape } = sample.q;
  return device.scope(() => {
    const { sizes, specs, inputs, scale } = launchOf(sample, options);
    const pass = {
      out: device.empty(shape.with(3, sizes.valueDim)),
      logSumExp: device.empty([sizes.batch, sizes.heads, sizes.queries]),
    };
    device.run(specs.forward, { ...inputs, ...pass }, { scale, keys: sizes.keys });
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
    const { specs, inputs, scale } = launchOf(sample, options);
    const [dq, dk, dv] = [inputs.q, inputs.k, inputs.v].map(({ shape }) => device.empty(shape));
    device.run(
      specs.backward,
      { ...inputs, ...pass, dout: asF32(dout, 'dout'), dq, dk, dv },
      { scale },
    );
    return { dq, dk, dv };
  });
}
