import {
  asF32,
  type AttentionSpec,
  cast,
  type Operands,
  operandsOf,
  quantize,
  type Tensor,
} from '@lowbit/core';
import { arrange, type Layout, swapLayout } from './layout.ts';
import { type AttentionMethod, type Granularity, kernelOf } from './methods.ts';
import { positioned, type Rows, scoreScale, stored, toCenteredCodes, toCodes } from './operands.ts';
import type { Rope } from './rope.ts';

export interface AttentionOptions {
  /** Default `sage-b`. */
  method?: AttentionMethod;
  /** Hides later keys. The last query sees every key, as decoding with a cache needs. */
  causal?: boolean;
  /** Multiplies the scores. Default `1 / sqrt(dim)`. */
  scale?: number;
  /** Of the inputs and the result. Default `heads-first`. */
  layout?: Layout;
  /** Turns q and k inside their quantizers. The last query has the position of the last key. */
  rope?: Rope;
  /** Subtracts the mean key before quantizing, which softmax does not notice. Default true. */
  smoothKeys?: boolean;
  /** Which tokens of q and k share a scale. By default the method says. */
  granularity?: Granularity;
}

export const asF16 = (v: Tensor) => (v.dtype === 'f16' ? v : cast(asF32(v, 'v'), 'f16'));

function valueOperands(v: Tensor, { precision }: AttentionSpec): Operands {
  if (precision === 'f32') return { v: asF32(v, 'v') };
  if (precision === 'i8-f16') return { v: asF16(v) };
  const { codes, scales } = quantize(asF32(v, 'v'), { kind: 'symmetric', bits: 8, per: 'column' });
  return { v: codes, vScales: scales };
}

/** The operand `q` or `k`, with its scales unless the kernel takes floats. */
function scoreOperands(name: 'q' | 'k', x: Rows, spec: AttentionSpec, encode = toCodes): Operands {
  if (spec.precision === 'f32') return { [name]: stored(x) };
  const { codes, scales } = encode(x, name === 'q' ? spec.queryGroup : spec.keyGroup);
  return { [name]: codes, [`${name}Scales`]: scales };
}

/** Runs the kernel for heads-first `q`, on keys and values that are ready. */
export function attend(
  q: Tensor,
  keysAndValues: Operands,
  spec: AttentionSpec,
  { scale, rope, layout }: AttentionOptions,
): Tensor {
  const { batch, heads, queries, keys, dim, valueDim } = spec;
  const operands = scoreOperands('q', positioned('q', q, keys - queries, rope), spec);
  const out = q.device.empty([batch, heads, queries, valueDim]);
  q.device.run(spec, { ...operands, ...keysAndValues, out }, { scale: scoreScale(dim, scale) });
  return swapLayout('out', out, layout);
}

/**
 * `softmax(scale * q * transpose(k)) * v` as f32, for float tensors `[batch, heads, tokens, dim]`.
 * `k` and `v` may have fewer heads than `q`, and another length. The inputs are not changed.
 */
export function attention(q: Tensor, k: Tensor, v: Tensor, options: AttentionOptions = {}): Tensor {
  const { method = 'sage-b', causal = false, smoothKeys = true, granularity } = options;
  return q.device.scope(() => {
    const { sizes, ...inputs } = arrange({ q, k, v }, options.layout);
    const kernel = kernelOf(method, sizes, granularity);
    const spec: AttentionSpec = { op: 'attention', ...sizes, causal, ...kernel };
    operandsOf(spec);
    const keys = positioned('k', inputs.k, 0, options.rope);
    const operands = {
      ...scoreOperands('k', keys, spec, smoothKeys ? toCenteredCodes : toCodes),
      ...valueOperands(inputs.v, spec),
    };
    return attend(inputs.q, operands, spec, options);
  });
}
