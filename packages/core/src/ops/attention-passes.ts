// The forms of attention that training, padded batches and caches take. They are ops of their own,
// so that a backend which knows only `attention` is never handed a field that it would ignore.
import { checkChoice, LowbitError } from '../errors.ts';
import { attentionContract, type AttentionSizes, type AttentionSpec } from './attention.ts';
import { backwardByTiles, forwardByTiles } from './attention-tiles.ts';
import { checkSizes, reads, writes } from './contract.ts';
import type { FusedContract } from './fused.ts';

interface Padded {
  /**
   * Takes the i32 operand `keyLengths [batch]`, each clamped to `0..keys`. A sequence's later keys
   * and values are padding: no query sees them, whatever they hold. They do not move a causal mask.
   */
  readonly keyLengths: boolean;
}

/** `attention` whose number of `keys`, from 1 to `keyCapacity`, is a scalar beside `scale`. */
export interface AttentionForwardSpec extends Omit<AttentionSpec, 'op' | 'keys'>, Padded {
  readonly op: 'attention-forward';
  readonly keyCapacity: number;
  /**
   * For `f32`: also writes `logSumExp [batch, heads, queries]`, the natural logarithm of each
   * softmax's denominator, or 0 for a query that sees no key.
   */
  readonly logSumExp: boolean;
}

/**
 * The gradients `dq`, `dk` and `dv` of f32 attention, from `dout` and the forward pass's `q`, `k`,
 * `v`, `out` and `logSumExp`. Those of padding are 0. Scalar: `scale`.
 */
export interface AttentionBackwardSpec extends AttentionSizes, Padded {
  readonly op: 'attention-backward';
  readonly causal: boolean;
}

/** The spec of `attention` for one number of keys. */
export function withKeys(spec: AttentionForwardSpec, keys = spec.keyCapacity): AttentionSpec {
  const { batch, heads, kvHeads, queries, dim, valueDim, causal, keyCapacity } = spec;
  const { precision, queryGroup, keyGroup, scaledValues = false } = spec;
  const sizes = { batch, heads, kvHeads, queries, keys, dim, valueDim, keyCapacity };
  return { op: 'attention', ...sizes, causal, precision, queryGroup, keyGroup, scaledValues };
}

/** The forward pass whose results a backward pass takes. */
export function forwardSpecOf({ keys, ...spec }: AttentionBackwardSpec): AttentionForwardSpec {
  const floats = { precision: 'f32', queryGroup: 1, keyGroup: 1 } as const;
  return { ...spec, ...floats, op: 'attention-forward', keyCapacity: keys, logSumExp: true };
}

export const attentionForwardContract: FusedContract<AttentionForwardSpec> = {
  scalars: () => ['scale'],
  integerScalars: ({ keyCapacity }) => ({ keys: [1, keyCapacity] }),
  operands(spec) {
    const { batch, heads, queries, keyLengths, logSumExp } = spec;
    checkSizes({ keyCapacity: spec.keyCapacity });
    const operands = attentionContract.operands(withKeys(spec));
    checkChoice('keyLengths', keyLengths, [true, false]);
    checkChoice('logSumExp', logSumExp, spec.precision === 'f32' ? [true, false] : [false]);
    return {
      ...operands,
      ...(keyLengths && { keyLengths: reads('i32', batch) }),
      ...(logSumExp && { logSumExp: writes('f32', batch * heads * queries) }),
    };
  },
  decompose(spec, operands, scalars, toolkit) {
    const plain = withKeys(spec, scalars.keys);
    if (!spec.keyLengths && !spec.logSumExp) return toolkit.run(plain, operands, scalars);
    if (spec.precision === 'f32') return forwardByTiles(plain, operands, scalars, toolkit);
    throw new LowbitError('unsupported', 'that takes keyLengths only with the method f32');
  },
};

export const attentionBackwardContract: FusedContract<AttentionBackwardSpec> = {
  scalars: () => ['scale'],
  operands(spec) {
    const { out, logSumExp, ...inputs } = attentionForwardContract.operands(forwardSpecOf(spec));
    return {
      ...inputs,
      out: reads('f32', out.length),
      logSumExp: reads('f32', logSumExp.length),
      dout: reads('f32', out.length),
      dq: writes('f32', inputs.q.length),
      dk: writes('f32', inputs.k.length),
      dv: writes('f32', inputs.v.length),
    };
  },
  decompose: backwardByTiles,
};
