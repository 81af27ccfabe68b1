// What the tasks on a pretrained model check of it and its tokenizer.
import { badInput, isRecord } from '@lowbit/core';
import { checkKind } from '@lowbit/fqt/options';
import { PretrainedModel } from '@lowbit/models/model';
import type { Model, Tokenizer } from '@lowbit/models/shared';

export function checkPair(model: Model, tokenizer: Tokenizer): void {
  checkKind(
    'the model',
    model,
    model instanceof PretrainedModel,
    'the awaited result of loadModel',
  );
  const holds = isRecord(tokenizer) && typeof tokenizer.encode === 'function';
  checkKind('the tokenizer', tokenizer, holds, 'the awaited result of loadTokenizer');
}

/** An embedding would give zeros for a token that it lacks. */
export function checkVocabulary({ vocabulary }: Model, ids: readonly number[] | Int32Array): void {
  const unknown = ids.find((id) => !(id < vocabulary));
  if (unknown !== undefined)
    throw badInput(`the tokenizer gives token ${unknown}, but the model has only ${vocabulary}`);
}
