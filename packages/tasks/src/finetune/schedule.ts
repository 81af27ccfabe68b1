// Which sequences each step of a fine-tune takes, and how many steps there are.
import { batchOrder, batchOrderByLength } from '../data/order.ts';
import { tokenCount } from './batches.ts';
import type { FinetuneData } from './data.ts';
import type { FinetunePlan } from './plan.ts';

/** By default a run passes over its data once, within these bounds. */
const [leastSteps, mostSteps] = [30, 1000];

export function scheduleOf(data: FinetuneData, { seed, settings }: FinetunePlan) {
  const lengths = data.training.map(({ ids }) => ids.length);
  const order = settings.groupByLength
    ? batchOrderByLength(lengths, settings.batch, { seed })
    : batchOrder(lengths.length, settings.batch, { seed });
  const examplesOf = (indices: Int32Array) => Array.from(indices, (index) => data.training[index]);
  const epoch = lengths.length / (settings.batch * settings.microbatches);
  return {
    batchAt: (batch: number) => examplesOf(order(batch)),
    /** A batch that stands for all the data, so of any lengths. */
    sample: examplesOf(batchOrder(lengths.length, settings.batch, { seed })(0)),
    defaultSteps: Math.min(Math.max(Math.ceil(epoch), leastSteps), mostSteps),
    /** In the mean, without padding. */
    tokensPerStep: tokenCount(data.training) / epoch,
  };
}
