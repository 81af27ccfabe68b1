// A language model's perplexity.
import { badInput, LowbitError } from '@lowbit/core';
import type { Corpus } from '@lowbit/io/corpus';
import type { LanguageModel, Tokenizer } from '@lowbit/models/shared';
import { corpusSequences, encodeLong, scoredCount, windowsOf } from '../data/sequences.ts';
import { validate } from '../finetune/batches.ts';
import { checkVocabulary } from '../pretrained.ts';
import { contextOf, firstSequences, type Scored, type Settings } from './settings.ts';

export interface Perplexity extends Scored {
  perplexity: number;
  /** Its logarithm: the mean loss, in nats. */
  loss: number;
}

export function windowsToScore(
  model: LanguageModel,
  tokenizer: Tokenizer,
  corpus: Corpus,
  settings: Settings,
) {
  const { file, limit } = settings;
  if (corpus.kind === 'examples') {
    const context = contextOf(model, settings);
    const some = { ...corpus, examples: corpus.examples.slice(0, limit) };
    const { sequences, notes } = corpusSequences(some, tokenizer, { file, context });
    return { sequences: firstSequences(sequences, limit), context, notes };
  }
  const ids = encodeLong(tokenizer, corpus.text, limit);
  if (ids.length < 2)
    throw badInput(`${file}: a perplexity needs 2 tokens, but it has ${ids.length}`);
  const { context = Math.min(contextOf(model, settings), ids.length) } = settings;
  if (ids.length < context)
    throw badInput(
      `${file}: ${ids.length} tokens do not fill one window of ${context}; lower the context`,
    );
  const whole = ids.subarray(0, ids.length - (ids.length % context));
  return { sequences: windowsOf(whole, context), context, notes: corpus.notes };
}

/** One sequence at a time, so that a recipe with one scale for a tensor sees no other's outliers. */
export async function scoreLanguageModel(
  model: LanguageModel,
  tokenizer: Tokenizer,
  corpus: Corpus,
  settings: Settings,
): Promise<Perplexity> {
  const { sequences, context, notes } = windowsToScore(model, tokenizer, corpus, settings);
  for (const { ids } of sequences) checkVocabulary(model, ids);
  let [sum, tokens] = [0, 0];
  for (const [index, sequence] of sequences.entries()) {
    settings.onProgress(index, sequences.length);
    const { valLoss } = await validate(model, [sequence], 1);
    if (!Number.isFinite(valLoss))
      throw new LowbitError('non-finite', "the model's loss is not finite");
    sum += valLoss * scoredCount(sequence);
    tokens += scoredCount(sequence);
  }
  settings.onProgress(sequences.length, sequences.length);
  return { perplexity: Math.exp(sum / tokens), loss: sum / tokens, tokens, context, notes };
}
