// Reads and tokenizes the data of a fine-tune, and holds a part out for validation.
import { badInput } from '@lowbit/core';
import { readCorpus, readLabelledTexts } from '@lowbit/io/text-files';
import { counted, quoted, some } from '@lowbit/io/wording';
import type { Model, Tokenizer } from '@lowbit/models';
import { shuffled } from '../data/order.ts';
import {
  corpusSequences,
  labelledSequences,
  type Sequence,
  type Sequences,
} from '../data/sequences.ts';
import { tokenCount } from './batches.ts';
import type { FinetuneRequest, FinetuneSettings } from './plan.ts';

export interface FinetuneData {
  readonly training: readonly Sequence[];
  readonly validation: readonly Sequence[];
  /** For a classifier. */
  readonly classes?: readonly string[];
  /** What was read, and then a sentence on anything that was left out or cut. */
  readonly description: string;
}

interface Part extends Sequences {
  /** Windows of one text, of which the last may be shorter. */
  readonly isText?: boolean;
  readonly classes?: readonly string[];
}

async function readPart(
  file: string,
  model: Model,
  tokenizer: Tokenizer,
  { context, raw, text, label }: FinetuneSettings,
  known?: readonly string[],
): Promise<Part> {
  if (model.kind === 'language-model') {
    const corpus = await readCorpus(file);
    return {
      ...corpusSequences(corpus, tokenizer, { file, context, raw }),
      isText: corpus.kind === 'text',
    };
  }
  const table = await readLabelledTexts(file, {
    text: text || undefined,
    label: label || undefined,
  });
  // A head that knows these labels keeps their order.
  const isKnown = table.classes.every((name) => model.labels.includes(name));
  const classes = known ?? (isKnown ? model.labels : table.classes);
  if (!known && table.classes.length < 2)
    throw badInput(`${file}: ${table.origin} has only one class`);
  return { ...labelledSequences(table, tokenizer, { file, context, classes }), classes };
}

/** A tenth, up to `maxTokens`: the last whole windows of a text, or examples drawn alike for every seed. */
function holdOut({ sequences, isText }: Part, file: string, maxTokens: number) {
  if (sequences.length < 2) {
    const tokens = tokenCount(sequences);
    throw badInput(
      isText
        ? `${file}: its ${counted(tokens, 'token')} cannot fill a window to learn from and one to validate on; give more text or a smaller --context`
        : `${file}: it has one example, which leaves none to validate on; add more, or give --val-data`,
    );
  }
  const isWhole = (index: number) => sequences[index].ids.length === sequences[0].ids.length;
  const order = isText
    ? [...sequences.keys()].filter(isWhole).reverse()
    : shuffled(sequences.length, { seed: 0 });
  const held = new Set<number>();
  let tokens = 0;
  for (const index of order.slice(0, Math.ceil(sequences.length / 10))) {
    tokens += sequences[index].ids.length;
    if (tokens > maxTokens && held.size > 0) break;
    held.add(index);
  }
  return [false, true].map((isHeld) => sequences.filter((_, index) => held.has(index) === isHeld));
}

/** `model` need not have weights. */
export async function loadData(
  { data: file, valData }: FinetuneRequest,
  model: Model,
  tokenizer: Tokenizer,
  settings: FinetuneSettings,
): Promise<FinetuneData> {
  const main = await readPart(file, model, tokenizer, settings);
  const { classes, isText } = main;
  const other =
    valData === undefined
      ? undefined
      : await readPart(valData, model, tokenizer, settings, classes);
  const [training, validation] = other
    ? [main.sequences, other.sequences]
    : holdOut(main, file, settings.valTokens);
  for (const [name, part] of [
    [file, training],
    [valData ?? file, validation],
  ] as const) {
    if (part.length === 0) throw badInput(`${name}: it needs at least two tokens`);
    if (part.some(({ ids }) => ids.some((id) => id >= model.vocabulary)))
      throw badInput(`${name}: the tokenizer gives it tokens past the model's ${model.vocabulary}`);
  }
  const sizes = isText
    ? `${tokenCount(training)} training and ${tokenCount(validation)} validation tokens, in windows of ${settings.context}`
    : `${training.length} training and ${validation.length} validation examples, with ${tokenCount(training) + tokenCount(validation)} tokens`;
  const sentences = [
    classes ? `${sizes} and the classes ${some(classes.map(quoted))}` : sizes,
    ...main.notes,
    ...(other?.notes.map((note) => `${valData}: ${note}`) ?? []),
  ];
  return { training, validation, classes, description: sentences.join('. ') };
}

/** All that a checkpoint's hash of the data covers. */
export function dataBytes({ training, validation, classes }: FinetuneData): ArrayBufferView[] {
  const parts = [training, validation].map((sequences) => {
    const values = new Int32Array(tokenCount(sequences) + sequences.length);
    let at = 0;
    for (const { ids, scored, label = 0 } of sequences) {
      ids.forEach((id, index) => (values[at++] = 2 * id + (scored?.[index] ?? 1)));
      values[at++] = -1 - label;
    }
    return values;
  });
  return [...parts, new TextEncoder().encode(JSON.stringify(classes ?? []))];
}
