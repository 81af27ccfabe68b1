// Reads a pretrained model's data in Node, from a file or a pipe, gzipped or not.
import { type Corpus, parseCorpus } from './corpus.ts';
import { openData } from './data-file.ts';
import { type LabelledTexts, parseLabelledTexts, type TextColumns } from './labelled-texts.ts';

const advice = 'save it as plain text, JSON Lines or CSV';

/** For a language model. */
export async function readCorpus(path: string): Promise<Corpus> {
  return parseCorpus((await openData(path)).text(advice));
}

/** For a classifier. */
export async function readLabelledTexts(
  path: string,
  columns?: TextColumns,
): Promise<LabelledTexts> {
  return parseLabelledTexts((await openData(path)).text(), columns);
}
