// Scores a pretrained model on data.
import {
  badInput,
  checkFunction,
  checkInteger,
  checkOptions,
  isRecord,
  maxElements,
} from '@lowbit/core';
import { checkArity, checkKind } from '@lowbit/fqt/options';
import type { Classifier, LanguageModel, Model, Tokenizer } from '@lowbit/models/shared';
import { checkPair, checkVocabulary } from '../pretrained.ts';
import { type Accuracy, classify, classOf, matthews } from './classifier.ts';
import { type Perplexity, perplexityOf, windowsOf } from './language-model.ts';

export interface LabelledText {
  text: string;
  /** The name of a class, or its number. */
  label: string | number;
}

export type EvalData = string | readonly LabelledText[];

export interface EvaluateOptions {
  /** The tokens in a window, and the most in an example. Default: the model's context, up to 1024. */
  context?: number;
  /** Only the first so many tokens are used, or the first examples that they reach. */
  limit?: number;
  onProgress?(done: number, total: number): void;
}

export type Evaluation = Perplexity | Accuracy;

type Settings = Required<Omit<EvaluateOptions, 'context'>> & Pick<EvaluateOptions, 'context'>;

const defaultContext = (model: Model) => Math.min(model.context, 1024);

async function scoreText(
  model: LanguageModel,
  tokenizer: Tokenizer,
  text: string,
  settings: Settings,
): Promise<Perplexity> {
  const ids = tokenizer.encode(text, { special: false }).slice(0, settings.limit);
  checkVocabulary(model, ids);
  if (ids.length < 2) throw badInput(`a perplexity needs 2 tokens, but the text has ${ids.length}`);
  const { context = Math.min(defaultContext(model), ids.length) } = settings;
  return { ...(await perplexityOf(model, windowsOf(ids, context), settings.onProgress)), context };
}

/** What `encode` makes of the first examples, until those hold `limit` tokens. */
function encodeUpTo<Example, Encoded extends { ids: ArrayLike<number> }>(
  examples: readonly Example[],
  limit: number,
  encode: (example: Example) => Encoded,
): Encoded[] {
  const encoded: Encoded[] = [];
  for (let tokens = 0; tokens < limit && encoded.length < examples.length;) {
    encoded.push(encode(examples[encoded.length]));
    tokens += encoded[encoded.length - 1].ids.length;
  }
  return encoded;
}

async function scoreClassifier(
  model: Classifier,
  tokenizer: Tokenizer,
  data: readonly LabelledText[],
  settings: Settings,
): Promise<Accuracy> {
  const isExample = (each: unknown) =>
    isRecord(each) &&
    typeof each.text === 'string' &&
    ['string', 'number'].includes(typeof each.label);
  const holds = Array.isArray(data) && data.length > 0 && data.every(isExample);
  checkKind("a classifier's data", data, holds, 'a list of one or more { text, label }');
  const { context = defaultContext(model) } = settings;
  const examples = encodeUpTo(data, settings.limit, ({ text, label }) => {
    const ids = tokenizer.encode(text);
    checkVocabulary(model, ids);
    // A text that is too long keeps the token that closes it.
    return {
      ids: ids.toSpliced(context - 1, Math.max(ids.length - context, 0)),
      label: classOf(model, label),
    };
  });
  const labels = examples.map(({ label }) => label);
  const answers = await classify(
    model,
    examples.map(({ ids }) => ids),
    settings.onProgress,
  );
  return {
    accuracy: answers.filter((answer, index) => answer === labels[index]).length / labels.length,
    matthews: matthews(labels, answers),
    examples: labels.length,
    tokens: examples.reduce((sum, { ids }) => sum + ids.length, 0),
    context,
  };
}

/**
 * A language model's perplexity on a text, or a classifier's accuracy on labelled texts, with the
 * recipe and the attention method that the model has now.
 */
export async function evaluate(
  model: Model,
  tokenizer: Tokenizer,
  data: EvalData,
  options: EvaluateOptions = {},
): Promise<Evaluation> {
  checkArity('evaluate', arguments.length, 4);
  checkPair(model, tokenizer);
  checkOptions('evaluate', options, ['context', 'limit', 'onProgress']);
  const { context, limit = maxElements, onProgress = () => {} } = options;
  if (context !== undefined)
    checkInteger('the context, for this model,', context, 2, model.context);
  checkInteger('limit', limit, 2, maxElements);
  checkFunction('onProgress', onProgress);
  const settings = { context, limit, onProgress };
  if (model.kind === 'classifier')
    return scoreClassifier(model, tokenizer, data as LabelledText[], settings);
  checkKind("a language model's data", data, typeof data === 'string', 'a text');
  return scoreText(model, tokenizer, data as string, settings);
}
