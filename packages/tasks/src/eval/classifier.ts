// A classifier's accuracy and Matthews' correlation.
import { badInput, LowbitError } from '@lowbit/core';
import type { LabelledTexts } from '@lowbit/io/labelled-texts';
import type { Classifier, Tokenizer } from '@lowbit/models/shared';
import { labelledSequences } from '../data/sequences.ts';
import { tokenCount } from '../finetune/batches.ts';
import { matthews } from '../metrics.ts';
import { checkVocabulary } from '../pretrained.ts';
import { contextOf, firstSequences, type Scored, type Settings } from './settings.ts';

export interface Accuracy extends Scored {
  /** From 0 to 1. */
  accuracy: number;
  /** From -1 to 1, and 0 if either the labels or the answers are all alike. */
  matthews: number;
  examples: number;
}

/** The model's class for a label: the one of that name in any case, or else of that number. */
function classOf({ labels }: Classifier, name: string, file: string): string {
  const candidates = [
    labels.indexOf(name),
    labels.findIndex((each) => each.toLowerCase() === name.toLowerCase()),
    /^\d+$/.test(name) ? Number(name) : -1,
  ];
  const found = candidates.find((index) => index >= 0 && index < labels.length);
  if (found !== undefined) return labels[found];
  const some = labels.slice(0, 8).join(', ') + (labels.length > 8 ? ', ...' : '');
  throw badInput(`${file}: the model has no class ${JSON.stringify(name)}; it has ${some}`);
}

const batchTokens = 1024;

/** The likeliest class of each sequence. Those of like length share a batch. */
async function classify(
  model: Classifier,
  sequences: readonly Int32Array[],
  onProgress: (done: number, total: number) => void,
): Promise<number[]> {
  const { device, labels } = model;
  const order = [...sequences.keys()].sort((a, b) => sequences[b].length - sequences[a].length);
  const answers = new Array<number>(order.length);
  for (let done = 0; done < order.length;) {
    onProgress(done, order.length);
    const width = sequences[order[done]].length;
    const rows = order.slice(done, done + Math.ceil(batchTokens / width));
    const ids = new Int32Array(rows.length * width);
    rows.forEach((row, index) => ids.set(sequences[row], index * width));
    const keyLengths = rows.map((row) => sequences[row].length);
    const logits = device.scope(() =>
      model.predict(device.tensor(ids, [rows.length, width], 'i32'), { keyLengths }),
    );
    const values = await logits.read().finally(() => logits.dispose());
    if (!values.every(Number.isFinite))
      throw new LowbitError('non-finite', "the model's logits are not finite");
    rows.forEach((row, index) => {
      const own = [...values.subarray(index * labels.length, (index + 1) * labels.length)];
      answers[row] = own.indexOf(Math.max(...own));
    });
    done += rows.length;
  }
  onProgress(order.length, order.length);
  return answers;
}

export function examplesToScore(
  model: Classifier,
  tokenizer: Tokenizer,
  table: LabelledTexts,
  settings: Settings,
) {
  const { file, limit } = settings;
  const context = contextOf(model, settings);
  const classes = table.classes.map((name) => classOf(model, name, file));
  const own = { ...table, texts: table.texts.slice(0, limit), classes };
  const { sequences: all, notes } = labelledSequences(own, tokenizer, {
    file,
    context,
    classes: model.labels,
  });
  return { sequences: firstSequences(all, limit), context, notes };
}

export async function scoreClassifier(
  model: Classifier,
  tokenizer: Tokenizer,
  table: LabelledTexts,
  settings: Settings,
): Promise<Accuracy> {
  const { sequences, context, notes } = examplesToScore(model, tokenizer, table, settings);
  for (const { ids } of sequences) checkVocabulary(model, ids);
  const labels = sequences.map(({ label }) => label as number);
  const answers = await classify(
    model,
    sequences.map(({ ids }) => ids),
    settings.onProgress,
  );
  return {
    accuracy: answers.filter((answer, index) => answer === labels[index]).length / labels.length,
    matthews: matthews(labels, answers),
    examples: labels.length,
    tokens: tokenCount(sequences),
    context,
    notes,
  };
}
