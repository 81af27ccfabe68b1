// Scores a pretrained model on data in memory.
import { isRecord } from '@lowbit/core';
import { checkArity, checkKind } from '@lowbit/fqt/options';
import { type Corpus, corpusOf } from '@lowbit/io/examples';
import { numberClasses } from '@lowbit/io/labelled';
import type { LabelledTexts } from '@lowbit/io/labelled-texts';
import type { Message, Model, Tokenizer } from '@lowbit/models/shared';
import { checkPair } from '../pretrained.ts';
import { type Accuracy, scoreClassifier } from './classifier.ts';
import { type Perplexity, scoreLanguageModel } from './language-model.ts';
import { type EvaluateOptions, settingsOf } from './settings.ts';

export type { EvaluateOptions };

/** A label is the name of a class, or its number. */
export type EvalExample =
  | { text: string; label?: string | number }
  | { prompt: string; completion: string }
  | { messages: readonly Message[] };

/** What `evaluate` gives: a language model's perplexity, or a classifier's accuracy. */
export type Evaluation = Perplexity | Accuracy;

const subject = 'the data';

const isListOf = (data: unknown, holds: (each: Record<string, unknown>) => boolean) =>
  Array.isArray(data) && data.length > 0 && data.every((each) => isRecord(each) && holds(each));

function corpusIn(data: string | readonly EvalExample[]): Corpus {
  if (typeof data === 'string') return { kind: 'text', text: data, notes: [] };
  checkKind(
    "a language model's data",
    data,
    isListOf(data, () => true),
    'a text or a list of examples',
  );
  return corpusOf(
    data.map((fields, index) => ({ fields, place: `example ${index + 1}` })),
    subject,
  );
}

function tableIn(data: unknown): LabelledTexts {
  const holds = isListOf(
    data,
    ({ text, label }) => typeof text === 'string' && ['string', 'number'].includes(typeof label),
  );
  checkKind("a classifier's data", data, holds, 'a list of one or more { text, label }');
  const rows = data as { text: string; label: string | number }[];
  const classes = numberClasses(
    rows.map(({ label }) => String(label)),
    subject,
  );
  return { texts: rows.map(({ text }) => text), ...classes, origin: subject, notes: [] };
}

/**
 * A language model's perplexity, or a classifier's accuracy, with the recipe and the attention method
 * that the model has now.
 */
export async function evaluate(
  model: Model,
  tokenizer: Tokenizer,
  data: string | readonly EvalExample[],
  options: EvaluateOptions = {},
): Promise<Evaluation> {
  checkArity('evaluate', arguments.length, 4);
  checkPair(model, tokenizer);
  const settings = settingsOf(model, subject, options);
  return model.kind === 'classifier'
    ? scoreClassifier(model, tokenizer, tableIn(data), settings)
    : scoreLanguageModel(model, tokenizer, corpusIn(data), settings);
}
