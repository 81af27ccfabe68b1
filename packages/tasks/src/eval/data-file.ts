// The file of `lowbit eval`, in Node.
import { parseCorpus } from '@lowbit/io/corpus';
import { openData } from '@lowbit/io/data-file';
import { parseLabelledTexts } from '@lowbit/io/labelled-texts';
import { badInput } from '@lowbit/core';
import type { Model } from '@lowbit/models/shared';
import type { EvalData } from './evaluate.ts';

/** Reads the file now, and parses it once the kind of model is known. */
export async function openEvalData(
  path: string,
): Promise<(model: Model) => { data: EvalData; notes: readonly string[] }> {
  const source = (await openData(path)).text('save it as plain text, JSON Lines or CSV');
  if (isBlank(source.pieces())) throw badInput(`${path}: it is empty`);
  return ({ kind }) => {
    if (kind === 'language-model') {
      const corpus = parseCorpus(source);
      if (corpus.kind !== 'text') throw badInput(`${path}: a perplexity needs plain text`);
      return { data: corpus.text, notes: corpus.notes };
    }
    const { texts, labels, classes, notes } = parseLabelledTexts(source);
    return { data: texts.map((text, index) => ({ text, label: classes[labels[index]] })), notes };
  };
}

function isBlank(pieces: Iterable<string>): boolean {
  for (const piece of pieces) if (/\S/.test(piece)) return false;
  return true;
}
