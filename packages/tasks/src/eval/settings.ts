// What the scoring of either kind of model takes and gives.
import { checkFunction, checkInteger, checkOptions, maxElements } from '@lowbit/core';
import type { Model } from '@lowbit/models/shared';
import type { Sequence } from '../data/sequences.ts';

/** Options of `evaluate`. */
export interface EvaluateOptions {
  /** The tokens in a window, and the most in an example. Default: the model's context, up to 1024. */
  context?: number;
  /** Only the first so many tokens are used, or the first examples that reach so many. */
  limit?: number;
  onProgress?(done: number, total: number): void;
}

export interface Scored {
  /** Those that a language model was scored on, or that a classifier read. */
  tokens: number;
  context: number;
  /** Sentences on whatever was cut or left out. */
  notes: readonly string[];
}

/** `file` names the data in messages. */
export function settingsOf(model: Model, file: string, options: EvaluateOptions) {
  checkOptions('evaluate', options, ['context', 'limit', 'onProgress']);
  const { context, limit = maxElements, onProgress = () => {} } = options;
  if (context !== undefined)
    checkInteger('the context, for this model,', context, 2, model.context);
  checkInteger('limit', limit, 2, maxElements);
  checkFunction('onProgress', onProgress);
  return { file, context, limit, onProgress };
}

export type Settings = ReturnType<typeof settingsOf>;

export const contextOf = (model: Model, { context }: Settings) =>
  context ?? Math.min(model.context, 1024);

/** The fewest from the start that hold `limit` tokens. */
export function firstSequences(sequences: readonly Sequence[], limit: number): Sequence[] {
  let tokens = 0;
  const last = sequences.findIndex(({ ids }) => (tokens += ids.length) >= limit);
  return sequences.slice(0, last < 0 ? undefined : last + 1);
}
