import type { Tensor } from '@lowbit/core';
import type { Validation } from './task.ts';

/** As Gorodkin generalized it to any number of classes, and as scikit-learn computes it. */
export function matthews(labels: readonly number[], answers: readonly number[]): number {
  const countsOf = (classes: readonly number[]) => {
    const counts = new Map<number, number>();
    for (const each of classes) counts.set(each, (counts.get(each) ?? 0) + 1);
    return counts;
  };
  const covariance = (a: readonly number[], b: readonly number[]) => {
    const ofB = countsOf(b);
    const byChance = [...countsOf(a)].reduce((sum, [each, n]) => sum + n * (ofB.get(each) ?? 0), 0);
    return a.length * a.filter((each, index) => each === b[index]).length - byChance;
  };
  const spread = Math.sqrt(covariance(labels, labels) * covariance(answers, answers));
  return spread && covariance(labels, answers) / spread;
}

/** Accumulates a classifier's cross-entropy and accuracy. */
export class ClassifierMetrics {
  #loss = 0;
  #correct = 0;
  readonly #labels: number[] = [];
  readonly #answers: number[] = [];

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
      this.#labels.push(labels[row]);
      this.#answers.push(best - start);
    }
  }

  get result(): Required<Pick<Validation, 'valLoss' | 'valAccuracy'>> {
    const count = this.#labels.length;
    return { valLoss: this.#loss / count, valAccuracy: this.#correct / count };
  }

  get matthews(): number {
    return matthews(this.#labels, this.#answers);
  }
}
