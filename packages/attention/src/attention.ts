import {
  asF32,
  type AttentionSpec,
  checkArguments,
  checkOptions,
  checkTensor,
  type Operands,
  quantize,
  type Tensor,
} from '@lowbit/core';
import { arrange, swapLayout } from './layout.ts';
import { kernelOf } from './methods.ts';
import {
  positioned,
  type Rows,
  scoreScale,
  stored,
  toCenteredCodes,
  toCodes,
  toScaledHalves,
} from './operands.ts';
import { type AttentionOptions, checkSharedOptions, sharedOptionNames } from './options.ts';

const optionNames = ['method', ...sharedOptionNames] as const;

function valueOperands(v: Tensor, { precision, scaledValues }: AttentionSpec): Operands {
  if (precision === 'f32') return { v: asF32(v, 'v') };
  if (precision === 'i8-f16') return scaledValues ? toScaledHalves(v) : { v };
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
  checkArguments('attention(q, k, v, options)', arguments, 4);
  checkOptions('attention', options, optionNames);
  checkSharedOptions(options);
  checkTensor('q', q);
  const { method = 'sage-b', causal = false, smoothKeys = true, granularity } = options;
  return q.device.scope(() => {
    const { sizes, ...inputs } = arrange({ q, k, v }, options.layout);
    const kernel = kernelOf(method, sizes, granularity);
    const scaledValues = kernel.precision === 'i8-f16' && v.dtype !== 'f16';
    const spec: AttentionSpec = { op: 'attention', ...sizes, causal, scaledValues, ...kernel };
    const keys = positioned('k', inputs.k, 0, options.rope);
    const operands = {
      ...scoreOperands('k', keys, spec, smoothKeys ? toCenteredCodes : toCodes),
      ...valueOperands(inputs.v, spec),
    };
    return attend(inputs.q, operands, spec, options);
  });
}
