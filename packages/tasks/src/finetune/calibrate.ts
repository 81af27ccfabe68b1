import { endStep, QuantizedLayer, recipeTable } from '@lowbit/fqt';
import type { Model } from '@lowbit/models';
import { quantizersOf } from '@lowbit/nn';
import { record } from '@lowbit/nn/tape';
import type { Sequence } from '../data/sequences.ts';
import { lossOf } from './batches.ts';
import type { FinetunePlan } from './plan.ts';

/**
 * Runs a batch forward twice, for a method that sets itself up on the data: it chooses its layout in
 * the first pass, and its scales in the second. Adam would long remember a first gradient without them.
 */
export async function calibrate(
  model: Model,
  plan: FinetunePlan,
  batch: readonly Sequence[],
): Promise<void> {
  if (!recipeTable[plan.method].pretrained) return;
  const { device, training } = model;
  model.eval();
  for (let pass = 0; pass < 2; pass++) {
    device.scope(
      () => void record(device, () => lossOf(model, batch), plan.settings.activationDtype),
    );
    await endStep(quantizersOf(model).filter((layer) => layer instanceof QuantizedLayer));
  }
  model.train(training);
}
