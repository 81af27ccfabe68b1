// Pads sequences into a batch, and runs a model of either kind on it.
import { roundUp } from '@lowbit/core';
import type { Model } from '@lowbit/models';
import { inEvalMode, type Variable } from '@lowbit/nn';
import { scoredCount, type Sequence } from '../data/sequences.ts';
import { ClassifierMetrics } from '../metrics.ts';
import { nextTask } from '../next-task.ts';
import type { Validation } from '../task.ts';

/** Padding to these lengths gives a run few shapes, and adds less than an eighth. */
const paddedLength = (length: number) =>
  roundUp(length, Math.min(2 ** Math.max(Math.floor(Math.log2(length)) - 3, 0), 16));

/** Few logits at a time fit in the memory that the steps have freed, and so do not raise the peak. */
const validationRows = 64;

export const tokenCount = (sequences: readonly Sequence[]) =>
  sequences.reduce((sum, { ids }) => sum + ids.length, 0);

export const longestOf = (sequences: readonly Sequence[]) =>
  sequences.reduce((most, { ids }) => Math.max(most, ids.length), 0);

/** Call it in a scope. Padding is on the right, where no real token attends to it. */
function padded(
  model: Model,
  batch: readonly Sequence[],
  rowOf: (sequence: Sequence) => Int32Array,
  padding: number,
) {
  const length = Math.min(paddedLength(longestOf(batch)), model.context);
  const values = new Int32Array(batch.length * length).fill(padding);
  batch.forEach((sequence, row) => values.set(rowOf(sequence), row * length));
  return model.device.tensor(values, [batch.length, length], 'i32');
}

const idsOf = (model: Model, batch: readonly Sequence[]) =>
  padded(model, batch, ({ ids }) => ids, 0);
const inputsOf = (batch: readonly Sequence[]) => ({
  keyLengths: batch.map(({ ids }) => ids.length),
});
const labelsOf = (batch: readonly Sequence[]) => batch.map(({ label = -1 }) => label);

const nextTokens = ({ ids, scored }: Sequence) =>
  ids.subarray(1).map((id, index) => (!scored || scored[index + 1] ? id : -1));

/** The mean over the batch's scored tokens, or over its labels. Call it in a scope. */
export function lossOf(model: Model, batch: readonly Sequence[]): Variable {
  const ids = idsOf(model, batch);
  if (model.kind === 'language-model') return model.loss(ids, padded(model, batch, nextTokens, -1));
  const labels = model.device.tensor(labelsOf(batch), [batch.length], 'i32');
  return model.loss(ids, labels, inputsOf(batch));
}

export async function validate(
  model: Model,
  sequences: readonly Sequence[],
  size: number,
): Promise<Validation> {
  const { device } = model;
  const metrics = new ClassifierMetrics();
  let [sum, count] = [0, 0];
  const byLength = [...sequences].sort((a, b) => b.ids.length - a.ids.length);
  for (let first = 0; first < sequences.length; first += size) {
    await nextTask();
    const batch = byLength.slice(first, first + size);
    if (model.kind === 'classifier') {
      await metrics.add(
        device.scope(() => model.predict(idsOf(model, batch), inputsOf(batch))),
        labelsOf(batch),
      );
      continue;
    }
    model.lm_head.chunked.chunkRows = validationRows;
    const loss = inEvalMode(model, device, () => lossOf(model, batch));
    model.lm_head.chunked.chunkRows = undefined;
    const scored = batch.reduce((total, sequence) => total + scoredCount(sequence), 0);
    sum += scored * (await loss.read().finally(() => loss.dispose()))[0];
    count += scored;
  }
  return model.kind === 'classifier'
    ? { ...metrics.result, valMatthews: metrics.matthews }
    : { valLoss: sum / count };
}
