import {
  asF32,
  type AttentionSpec,
  checkArguments,
  checkOptions,
  checkTensor,
  type EncodingAttentionSpec,
  type FloatTensor,
  type KernelSpec,
  type Operands,
  quantize,
  type Tensor,
} from '@lowbit/core';
import { arrange, swapLayout } from './layout.ts';
import { kernelOf } from './methods.ts';
import { positioned, scoreScale, toCenteredCodes, toCodes, toScaledHalves } from './operands.ts';
import { type AttentionOptions, checkSharedOptions, sharedOptionNames } from './options.ts';
import { lengthsOn, withoutPadding } from './padding.ts';

const optionNames = ['method', ...sharedOptionNames] as const;

function valueOperands(v: Tensor, { precision, scaledValues }: AttentionSpec): Operands {
  if (precision === 'f32') return { v: asF32(v, 'v') };
  if (precision === 'i8-f16') return scaledValues ? toScaledHalves(v) : { v };
  const { codes, scales } = quantize(asF32(v, 'v'), { kind: 'symmetric', bits: 8, per: 'column' });
  return { v: codes, vScales: scales };
}

/** The operand `q` or `k`, with its scales unless the kernel takes floats. */
function scoreOperands(
  name: 'q' | 'k',
  x: Tensor,
  spec: AttentionSpec,
  encode = toCodes,
): Operands {
  if (spec.precision === 'f32') return { [name]: x };
  const { codes, scales } = encode(x, name === 'q' ? spec.queryGroup : spec.keyGroup);
  return { [name]: codes, [`${name}Scales`]: scales };
}

/** Only a cache and padding need more than the primitive. */
function launchedSpec(spec: AttentionSpec, keyLengths: boolean): KernelSpec {
  if (!keyLengths && spec.keyCapacity === undefined) return spec;
  // Spelled out, as a rest pattern would show in the time of a decoding step.
  const { batch, heads, kvHeads, queries, keys, dim, valueDim, keyCapacity = keys } = spec;
  const { causal, precision, queryGroup, keyGroup, scaledValues } = spec;
  return {
    op: 'attention-forward',
    batch,
    heads,
    kvHeads,
    queries,
    dim,
    valueDim,
    keyCapacity,
    causal,
    precision,
    queryGroup,
    keyGroup,
    scaledValues,
    keyLengths,
    logSumExp: false,
  };
}

/** Runs the kernel for heads-first `q`, on keys, values and any `keyLengths` that are ready. */
export function attend(
  q: Tensor,
  ready: Operands,
  spec: AttentionSpec,
  { scale, rope, layout }: AttentionOptions,
): Tensor {
  const { batch, heads, queries, keys, dim, valueDim } = spec;
  const operands = scoreOperands('q', positioned('q', q, keys - queries, rope), spec);
  const out = q.device.empty([batch, heads, queries, valueDim]);
  const launched = launchedSpec(spec, ready.keyLengths !== undefined);
  q.device.run(launched, { out, ...operands, ...ready }, { scale: scoreScale(dim, scale), keys });
  return swapLayout('out', out, layout);
}

/** The same from floats, in one op. */
function encodeAndAttend(
  { q, k, v }: Record<'q' | 'k' | 'v', Tensor>,
  spec: EncodingAttentionSpec,
  { scale, rope, layout }: AttentionOptions,
): Tensor {
  const { batch, heads, queries, keys, dim, valueDim } = spec;
  const operands = {
    q: positioned('q', q, keys - queries, rope),
    k: positioned('k', k, 0, rope),
    v: asF32(v, 'v'),
    out: q.device.empty([batch, heads, queries, valueDim]),
  };
  q.device.run(spec, operands, { scale: scoreScale(dim, scale) });
  return swapLayout('out', operands.out, layout);
}

/**
 * `softmax(scale * q * transpose(k)) * v` as f32, for float tensors `[batch, heads, tokens, dim]`.
 * `k` and `v` may have fewer heads than `q`, and another length. The inputs are not changed.
 */
export function attention(
  q: Tensor,
  k: Tensor,
  v: Tensor,
  options: AttentionOptions = {},
): FloatTensor {
  checkArguments('attention(q, k, v, options)', arguments, 4);
  checkOptions('attention', options, optionNames);
  checkSharedOptions(options);
  checkTensor('q', q);
  const { method = 'sage-b', causal = false, smoothKeys = true, granularity } = options;
  return q.device.scope(() => {
    const { sizes, ...inputs } = arrange({ q, k, v }, options.layout);
    const arithmetic = kernelOf(method, sizes, granularity);
    const keyLengths = lengthsOn(q.device, options.keyLengths, sizes);
    const { precision } = arithmetic;
    const takesHalves = precision === 'i8-f16' && v.dtype === 'f16';
    if (precision !== 'f32' && !keyLengths && !takesHalves) {
      const fused = { ...sizes, ...arithmetic, precision, causal, smoothKeys };
      return encodeAndAttend(inputs, { op: 'encoding-attention', ...fused }, options);
    }
    // The kernel ignores padding, but scales and the mean key would take it in.
    const unpadded = (name: string, x: Tensor) =>
      keyLengths && method !== 'f32' ? withoutPadding(asF32(x, name), keyLengths) : x;
    const keys = unpadded('k', positioned('k', inputs.k, 0, options.rope));
    const values = precision === 'i8' ? unpadded('v', inputs.v) : inputs.v;
    const scaledValues = precision === 'i8-f16' && !takesHalves;
    const spec: AttentionSpec = { op: 'attention', ...sizes, causal, scaledValues, ...arithmetic };
    const encode = (x: Tensor, group: number) =>
      smoothKeys ? toCenteredCodes(x, group, keyLengths) : toCodes(x, group);
    const ready = {
      keyLengths,
      ...scoreOperands('k', keys, spec, encode),
      ...valueOperands(values, spec),
    };
    return attend(inputs.q, ready, spec, options);
  });
}
