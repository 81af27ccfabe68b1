import {
  asF32,
  type AttentionSpec,
  badInput,
  cast,
  checkChoice,
  describeTensor,
  type Granularity,
  type Operands,
  operandsOf,
  quantize,
  type Tensor,
} from '@lowbit/core';
import { type AttentionMethod, attentionMethods, methods } from './methods.ts';

export interface AttentionOptions {
  /** Default `sage-b`. */
  method?: AttentionMethod;
  /** Hides later keys. The last query sees every key, as decoding with a cache needs. */
  causal?: boolean;
  /** Multiplies the scores. Default `1 / sqrt(dim)`. */
  scale?: number;
  /** Subtracts the mean key before quantizing, which softmax does not notice. Default true. */
  smoothKeys?: boolean;
}

function sizesOf(q: Tensor, k: Tensor, v: Tensor) {
  for (const [name, tensor] of Object.entries({ q, k, v })) {
    if (tensor.shape.length !== 4) {
      throw badInput(`${name} must be [batch, heads, tokens, dim], not ${describeTensor(tensor)}`);
    }
  }
  const [batch, heads, queries, dim] = q.shape;
  const [, kvHeads, keys, valueDim] = v.shape;
  if (v.shape[0] !== batch || k.shape.join() !== [batch, kvHeads, keys, dim].join()) {
    throw badInput(
      `q ${describeTensor(q)}, k ${describeTensor(k)} and v ${describeTensor(v)} do not fit: ` +
        'all need the same batch, q and k the same dim, and k and v the same heads and tokens',
    );
  }
  return { batch, heads, kvHeads, queries, keys, dim, valueDim };
}

function centered(k: Tensor, { batch, kvHeads, keys, dim }: AttentionSpec): Tensor {
  const y = k.device.empty(k.shape);
  k.device.run({ op: 'center', batch: batch * kvHeads, rows: keys, cols: dim }, { x: k, y });
  return y;
}

function toInt8(name: string, x: Tensor, per: Granularity): Operands {
  const { codes, scales } = quantize(x, { kind: 'symmetric', bits: 8, per });
  return { [name]: codes, [`${name}Scales`]: scales };
}

function valueOperands(v: Tensor, { precision }: AttentionSpec): Operands {
  if (precision === 'f32') return { v: asF32(v, 'v') };
  if (precision === 'i8') return toInt8('v', asF32(v, 'v'), 'column');
  return { v: v.dtype === 'f16' ? v : cast(asF32(v, 'v'), 'f16') };
}

/**
 * `softmax(scale * q * transpose(k)) * v` as f32, for float tensors `[batch, heads, tokens, dim]`.
 * `k` and `v` may have fewer heads than `q`, and another length. The inputs are not changed.
 */
export function attention(q: Tensor, k: Tensor, v: Tensor, options: AttentionOptions = {}): Tensor {
  const { method = 'sage-b', causal = false, smoothKeys = true } = options;
  checkChoice('method', method, attentionMethods);
  const spec: AttentionSpec = { op: 'attention', ...sizesOf(q, k, v), causal, ...methods[method] };
  operandsOf(spec);
  const { scale = 1 / Math.sqrt(spec.dim) } = options;
  if (!(scale > 0)) throw badInput(`scale must be positive, not ${scale}`);
  const { device } = q;
  if (k.device !== device || v.device !== device) throw badInput('q, k and v must share a device');
  return device.scope(() => {
    const [queries, keys] = [asF32(q, 'q'), asF32(k, 'k')];
    const scoreOperands =
      spec.precision === 'f32'
        ? { q: queries, k: keys }
        : {
            ...toInt8('q', queries, { rows: spec.queryGroup }),
            ...toInt8('k', smoothKeys ? centered(keys, spec) : keys, { rows: spec.keyGroup }),
          };
    const out = device.empty([spec.batch, spec.heads, spec.queries, spec.valueDim]);
    device.run(spec, { ...scoreOperands, ...valueOperands(v, spec), out }, { scale });
    return out;
  });
}
