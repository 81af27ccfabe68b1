import {
  badInput,
  checkArguments,
  checkFields,
  checkNumber,
  checkOptions,
  checkTensor,
  type ErrorMetrics,
  errorMetrics,
  type Tensor,
} from '@lowbit/core';
import { attention } from './attention.ts';
import { type AttentionOptions, sharedOptionNames } from './options.ts';

/** The inputs of one call of a layer's attention. */
export type AttentionSample = Readonly<Record<'q' | 'k' | 'v', Tensor>>;

/** How far a method's flattened output is from that of float attention. */
export async function attentionError(
  sample: AttentionSample,
  options: AttentionOptions = {},
): Promise<ErrorMetrics> {
  checkArguments('attentionError(sample, options)', arguments, 2);
  checkFields('a sample', sample, ['q', 'k', 'v']);
  const { q, k, v } = sample;
  checkTensor('q', q);
  // Both are queued before anything is awaited, so the caller may change the sample at once.
  const readings = q.device.scope(() =>
    [attention(q, k, v, options), attention(q, k, v, { ...options, method: 'f32' })].map((out) =>
      out.read(),
    ),
  );
  const [actual, exact] = await Promise.all(readings);
  return errorMetrics(actual, exact);
}

/** Options of `chooseAttentionMethod`: those of `attention`, and the accuracy to require. */
export interface AdaptiveOptions extends Omit<AttentionOptions, 'method'> {
  /** The cosine with float attention that every sample must exceed. Default 0.998. */
  threshold?: number;
  /**
   * The most relative L2 error of any sample, as a cosine cannot see an output that has shrunk.
   * Default 0.05, which grows with the square root of `1 - threshold`.
   */
  maxError?: number;
}

const defaults = { threshold: 0.998, maxError: 0.05 };

/** Picks a layer's method: `sage-vb` if it is accurate on the worst sample, and else `sage-b`. */
export async function chooseAttentionMethod(
  samples: readonly AttentionSample[],
  options: AdaptiveOptions = {},
): Promise<{ method: 'sage-vb' | 'sage-b'; worstCosine: number; worstError: number }> {
  checkArguments('chooseAttentionMethod(samples, options)', arguments, 2);
  checkOptions('chooseAttentionMethod', options, ['threshold', 'maxError', ...sharedOptionNames]);
  const { threshold = defaults.threshold, maxError: givenError, ...shared } = options;
  if (!Array.isArray(samples) || samples.length === 0)
    throw badInput('choosing a method needs a list of one or more samples');
  checkNumber('threshold, a cosine,', threshold, -1, 1);
  const maxError =
    givenError ?? defaults.maxError * Math.sqrt((1 - threshold) / (1 - defaults.threshold));
  checkNumber('maxError', maxError, 0);
  const errors = await Promise.all(
    Array.from(samples, (sample) => attentionError(sample, { ...shared, method: 'sage-vb' })),
  );
  let [worstCosine, worstError] = [1, 0];
  for (const [index, { cosine, relativeL2 }] of errors.entries()) {
    if (Number.isNaN(cosine)) throw badInput(`sample ${index} holds NaN or infinity`);
    worstCosine = Math.min(worstCosine, cosine);
    worstError = Math.max(worstError, relativeL2);
  }
  const isAccurate = worstCosine > threshold && worstError <= maxError;
  return { method: isAccurate ? 'sage-vb' : 'sage-b', worstCosine, worstError };
}
