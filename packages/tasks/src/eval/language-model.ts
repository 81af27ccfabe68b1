// A language model's perplexity.
import { badInput, LowbitError } from '@lowbit/core';
import type { LanguageModel } from '@lowbit/models/shared';
import { inEvalMode } from '@lowbit/nn';

export interface Perplexity {
  perplexity: number;
  /** Its logarithm: the mean loss, in nats. */
  loss: number;
  /** Those that were scored. */
  tokens: number;
  /** The length of a window, or the most that an example may have. */
  context: number;
}

/** `labels` has the token after each of `ids`, or a negative number where none is scored. */
export interface Sequence {
  readonly ids: ArrayLike<number>;
  readonly labels: ArrayLike<number>;
}

/** Whole windows, in which every token but the first is scored. */
export function windowsOf(ids: readonly number[], context: number): Sequence[] {
  if (ids.length < context)
    throw badInput(`${ids.length} tokens do not fill one window of ${context}; lower the context`);
  return Array.from({ length: Math.floor(ids.length / context) }, (_, index) => {
    const window = ids.slice(index * context, (index + 1) * context);
    return { ids: window, labels: [...window.slice(1), -1] };
  });
}

/** One sequence at a time, so that a recipe with one scale for a tensor sees no other's outliers. */
export async function perplexityOf(
  model: LanguageModel,
  sequences: readonly Sequence[],
  onProgress: (done: number, total: number) => void,
): Promise<Omit<Perplexity, 'context'>> {
  const { device } = model;
  const upload = (values: ArrayLike<number>) => device.tensor(values, [1, values.length], 'i32');
  let [sum, tokens] = [0, 0];
  for (const [index, { ids, labels }] of sequences.entries()) {
    onProgress(index, sequences.length);
    const loss = inEvalMode(model, device, () => model.loss(upload(ids), upload(labels)));
    const [mean] = await loss.read().finally(() => loss.dispose());
    if (!Number.isFinite(mean))
      throw new LowbitError('non-finite', "the model's loss is not finite");
    const count = Array.from(labels).filter((label) => label >= 0).length;
    sum += mean * count;
    tokens += count;
  }
  onProgress(sequences.length, sequences.length);
  return { perplexity: Math.exp(sum / tokens), loss: sum / tokens, tokens };
}
