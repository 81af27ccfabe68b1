import { badInput, type ErrorMetrics, errorMetrics, type Tensor } from '@lowbit/core';
import { attention, type AttentionOptions } from './attention.ts';

/** The inputs of one call of a layer's attention. */
export type AttentionSample = Readonly<Record<'q' | 'k' | 'v', Tensor>>;

/** How far a method's flattened output is from that of float attention. */
export async function attentionError(
  { q, k, v }: AttentionSample,
  options: AttentionOptions = {},
): Promise<ErrorMetrics> {
  const read = async (changes: AttentionOptions) => {
    const out = attention(q, k, v, { ...options, ...changes });
    return out.read().finally(() => out.dispose());
  };
  return errorMetrics(await read({}), await read({ method: 'f32' }));
}

export interface AdaptiveOptions extends Omit<AttentionOptions, 'method'> {
  /** The cosine with float attention that every sample must exceed. Default 0.998. */
  threshold?: number;
}

/** Picks a layer's method: `sage-vb` if it is accurate on the worst sample, and else `sage-b`. */
export async function chooseAttentionMethod(
  samples: readonly AttentionSample[],
  { threshold = 0.998, ...options }: AdaptiveOptions = {},
): Promise<{ method: 'sage-vb' | 'sage-b'; worstCosine: number }> {
  if (!(samples.length > 0))
    throw badInput('choosing a method needs a list of one or more samples');
  if (!(Math.abs(threshold) <= 1)) {
    throw badInput(`threshold is a cosine, from -1 to 1, not ${threshold}`);
  }
  let worstCosine = 1;
  for (const [index, sample] of samples.entries()) {
    const { cosine } = await attentionError(sample, { ...options, method: 'sage-vb' });
    if (Number.isNaN(cosine)) throw badInput(`sample ${index} holds NaN or infinity`);
    worstCosine = Math.min(worstCosine, cosine);
  }
  return { method: worstCosine > threshold ? 'sage-vb' : 'sage-b', worstCosine };
}
