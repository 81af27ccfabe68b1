// `lowbit eval`: puts methods on a pretrained model, and scores it on a file.
import { badInput, dispose } from '@lowbit/core';
import { parseCorpus } from '@lowbit/io/corpus';
import { openData } from '@lowbit/io/data-file';
import { parseLabelledTexts } from '@lowbit/io/labelled-texts';
import type { Model, Tokenizer } from '@lowbit/models/shared';
import { checkVocabulary } from '../pretrained.ts';
import { examplesToScore, scoreClassifier } from './classifier.ts';
import { scoreLanguageModel, windowsToScore } from './language-model.ts';
import { type MethodRequest, planMethods } from './methods.ts';
import { contextOf, type EvaluateOptions, settingsOf } from './settings.ts';

export interface EvalRequest extends MethodRequest, Pick<EvaluateOptions, 'context' | 'limit'> {
  /** The model's name, for messages. */
  model: string;
  data: string;
  /** By default `data`. */
  calibration?: string;
}

function isBlank(pieces: Iterable<string>): boolean {
  for (const piece of pieces) if (/\S/.test(piece)) return false;
  return true;
}

/** How the file is parsed depends on the model. */
async function openText(file: string) {
  const source = (await openData(file)).text('save it as plain text, JSON Lines or CSV');
  if (isBlank(source.pieces())) throw badInput(`${file}: it is empty`);
  return {
    score(model: Model, tokenizer: Tokenizer, options: EvaluateOptions) {
      const settings = settingsOf(model, file, options);
      return model.kind === 'classifier'
        ? scoreClassifier(model, tokenizer, parseLabelledTexts(source), settings)
        : scoreLanguageModel(model, tokenizer, parseCorpus(source), settings);
    },
    /** About so many `tokens`, or one window if that is longer. */
    firstIds(model: Model, tokenizer: Tokenizer, tokens: number, context?: number) {
      const given = settingsOf(model, file, { context });
      const settings = { ...given, limit: Math.max(tokens, contextOf(model, given)) };
      const { sequences } =
        model.kind === 'classifier'
          ? examplesToScore(model, tokenizer, parseLabelledTexts(source), settings)
          : windowsToScore(model, tokenizer, parseCorpus(source), settings);
      for (const { ids } of sequences) checkVocabulary(model, ids);
      return sequences.map(({ ids }) => ids);
    },
  };
}

/** Checks the request and opens its files, before any model is downloaded. */
export async function prepareEvaluation(request: EvalRequest) {
  const { context, limit } = request;
  const methods = planMethods(request);
  if (request.calibration !== undefined && !methods.calibrates)
    throw badInput('--calibration has no use, as these methods do not calibrate');
  const data = await openText(request.data);
  const calibration =
    request.calibration === undefined ? data : await openText(request.calibration);
  return async (model: Model, tokenizer: Tokenizer, onProgress?: EvaluateOptions['onProgress']) => {
    if (model.untrained.length > 0)
      throw badInput(`${request.model} has no trained classifier; lowbit finetune trains one`);
    const samples = (
      methods.calibrates
        ? calibration.firstIds(model, tokenizer, methods.calibrationTokens, context)
        : []
    ).map((ids) => model.device.tensor(ids, [1, ids.length], 'i32'));
    const chosen = await methods.apply(model, samples).finally(() => dispose(samples));
    const scores = await data.score(model, tokenizer, { context, limit, onProgress });
    const notes = [...scores.notes];
    if (methods.calibrates && calibration === data)
      notes.push('It calibrated on the start of the scored data; --calibration takes another file');
    return { ...chosen, ...scores, notes };
  };
}
