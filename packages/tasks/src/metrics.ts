import type { Tensor } from '@lowbit/core';
import type { Validation } from './task.ts';

/** Accumulates a classifier's cross-entropy and accuracy. */
export class ClassifierMetrics {
  #loss = 0;
  #correct = 0;
  #count = 0;

  /** Reads `logits [..., classes]` back and frees them. Rows with no label or a negative one are left out. */
  async add(logits: Tensor, labels: ArrayLike<number>): Promise<void> {
    const classes = logits.shape[logits.shape.length - 1];
    const values = await logits.read().finally(() => logits.dispose());
    for (let row = 0; row < labels.length; row++) {
      if (labels[row] < 0) continue;
      const start = row * classes;
      let [best, total] = [start, 0];
      for (let i = start; i < start + classes; i++) if (values[i] > values[best]) best = i;
      for (let i = start; i < start + classes; i++) total += Math.exp(values[i] - values[best]);
      this.#loss += Math.log(total) + values[best] - values[start + labels[row]];
      this.#correct += Number(best === start + labels[row]);
      this.#count++;
    }
  }

  get result(): Required<Validation> {
    return { valLoss: this.#loss / this.#count, valAccuracy: this.#correct / this.#count };
  }
}
