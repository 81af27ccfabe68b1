// Scores a pretrained model on a file, in Node.
import { badInput } from '@lowbit/core';
import { parseCorpus } from '@lowbit/io/corpus';
import { openData } from '@lowbit/io/data-file';
import { parseLabelledTexts } from '@lowbit/io/labelled-texts';
import type { Model, Tokenizer } from '@lowbit/models/shared';
import { scoreClassifier } from './classifier.ts';
import type { Evaluation } from './evaluate.ts';
import { scoreLanguageModel } from './language-model.ts';
import { type EvaluateOptions, settingsOf } from './settings.ts';

function isBlank(pieces: Iterable<string>): boolean {
  for (const piece of pieces) if (/\S/.test(piece)) return false;
  return true;
}

/** Opens the file now, before any model is downloaded. How it is parsed depends on the model. */
export async function evaluatorOn(
  file: string,
): Promise<(model: Model, tokenizer: Tokenizer, options: EvaluateOptions) => Promise<Evaluation>> {
  const source = (await openData(file)).text('save it as plain text, JSON Lines or CSV');
  if (isBlank(source.pieces())) throw badInput(`${file}: it is empty`);
  return (model, tokenizer, options) => {
    const settings = settingsOf(model, file, options);
    return model.kind === 'classifier'
      ? scoreClassifier(model, tokenizer, parseLabelledTexts(source), settings)
      : scoreLanguageModel(model, tokenizer, parseCorpus(source), settings);
  };
}
