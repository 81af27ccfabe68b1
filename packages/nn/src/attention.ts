// Differentiable attention that keeps no scores.
import {
  attention,
  attentionBackward,
  attentionForward,
  type AttentionOptions,
  checkSharedOptions,
  lengthsOn,
  type Rope,
  type TrainingOptions,
} from '@lowbit/attention';
import { badInput, checkOptions, elementCount } from '@lowbit/core';
import { checkArity } from '@lowbit/fqt/options';
import { reshape } from './functions.ts';
import { applyRope } from './rope.ts';
import { isRecorded, operation, scoped } from './tape.ts';
import { type Input, savedValue, type Variable, variableOf } from './variable.ts';

export type DotProductAttentionOptions = Pick<
  AttentionOptions,
  'causal' | 'scale' | 'keyLengths' | 'rope'
>;

/** q, k and v, each `[batch, heads, tokens, dim]`. */
export type Heads = readonly Variable[];

export function checkCausal([q, k]: Heads, causal = false): void {
  const [queries, keys] = [q, k].map(({ shape }) => shape[shape.length - 2]);
  if (causal && queries > keys) throw badInput('causal attention needs a key for each query');
}

/** Keys start at position 0, and the last query has the position of the last key. */
export function withRope([q, k, v]: Heads, rope?: Rope): Heads {
  if (!rope) return [q, k, v];
  const start = k.shape[2] - q.shape[2];
  if (start < 0) throw badInput('with a rope, there cannot be more queries than keys');
  return [applyRope(q, rope, start), applyRope(k, rope), v];
}

export function fusedAttention(heads: Heads, options: TrainingOptions): Variable {
  return operation(heads, (...inputs) => {
    const sample = () => ({ q: inputs[0].value, k: inputs[1].value, v: inputs[2].value });
    if (!isRecorded(...inputs)) {
      const { q, k, v } = sample();
      const value = options.tokensFirst
        ? attentionForward({ q, k, v }, options).out
        : attention(q, k, v, { ...options, method: 'f32' });
      return { value, backward: () => [] };
    }
    const [{ device }, { shape }] = inputs;
    const keys = shape[options.tokensFirst ? 1 : 2];
    const keyLengths = lengthsOn(device, options.keyLengths, { batch: shape[0], keys });
    const settled = { ...options, keyLengths };
    const { q, k, v } = sample();
    const pass = attentionForward({ q, k, v }, settled);
    const standsAlone = v.storage !== q.storage && v.storage !== k.storage;
    return {
      value: pass.out,
      saved: [inputs.map(savedValue), pass, keyLengths],
      // Rounded queries and keys would no longer fit the log-sum-exp.
      activations: [standsAlone ? savedValue(inputs[2]) : undefined, pass.out],
      backward(dy) {
        const { dq, dk, dv } = attentionBackward(sample(), settled, pass, dy);
        return [dq, dk, dv];
      },
    };
  });
}

/** With three axes, the first is the batch. */
function asHeads(x: Variable): Variable {
  const { shape } = x;
  if (shape.length === 4) return x;
  const heads = shape.length > 4 ? shape[shape.length - 3] : 1;
  return reshape(x, [elementCount(shape.slice(0, -2)) / heads, heads, ...shape.slice(-2)]);
}

/**
 * Trainable f32 attention over `[..., tokens, dim]`. As `[batch, heads, tokens, dim]`, `k` and `v`
 * may have fewer heads than `q`. With `causal`, the last query sees all keys and each earlier one
 * sees one fewer.
 */
export function dotProductAttention(
  q: Input,
  k: Input,
  v: Input,
  options: DotProductAttentionOptions = {},
): Variable {
  const names = ['causal', 'scale', 'keyLengths', 'rope'] as const;
  checkArity('dotProductAttention', arguments.length, 4, `the last is { ${names.join(', ')} }`);
  checkOptions('dotProductAttention', options, names);
  checkSharedOptions(options);
  const { rope, ...rest } = options;
  const inputs = [q, k, v].map(variableOf);
  const shapes = inputs.map(({ shape }) => shape);
  const batchOf = (shape: readonly number[]) => [shape.length, ...shape.slice(0, -3)].join();
  if (shapes.some((shape) => shape.length < 2 || batchOf(shape) !== batchOf(shapes[0]))) {
    const given = shapes.map((shape) => `[${shape.join(', ')}]`).join(', ');
    throw badInput(`q, k and v must be [..., tokens, dim] with one batch, not ${given}`);
  }
  return scoped(q.device, () => {
    const heads = inputs.map(asHeads);
    checkCausal(heads, options.causal);
    const out = fusedAttention(withRope(heads, rope), rest);
    return reshape(out, shapes[0].with(-1, out.shape[3]));
  });
}
