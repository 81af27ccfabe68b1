import {
  arange,
  badInput,
  compute,
  describeTensor,
  elementCount,
  lazy,
  reduce,
  reduceAll,
  type Tensor,
} from '@lowbit/core';
import { operation } from './tape.ts';
import type { Input, Variable } from './variable.ts';

/**
 * The mean cross-entropy, in nats, of `logits [..., classes]` and one class number for each row.
 * Rows with a negative label are left out. A label past the last class makes the loss NaN.
 */
export function crossEntropy(logits: Input, labels: Tensor): Variable {
  const leading = logits.shape.slice(0, -1);
  if (logits.shape.length === 0 || labels.length !== elementCount(leading)) {
    throw badInput(
      `logits [${logits.shape.join(', ')}] need one label for each row, not ${describeTensor(labels)}`,
    );
  }
  return operation([logits], ({ value: x, device, shape }) => {
    const classes = shape[leading.length];
    const label = lazy(labels.reshape([...leading, 1]));
    const isLabel = label.equal(arange(device, classes));
    const top = reduce('max', x, [-1]);
    const shifted = lazy(x).sub(top);
    const [total, picked] = reduceAll(
      [
        ['sum', shifted.exp()],
        ['sum', isLabel.select(shifted, 0)],
      ],
      [-1],
    );
    const counted = lazy(0).lessEqual(label);
    const rowLoss = label.less(classes).select(lazy(total).log().sub(picked), lazy(-1).log());
    const [sum, count] = reduceAll([
      ['sum', counted.select(rowLoss, 0)],
      ['sum', counted],
    ]).map((result) => lazy(result.reshape([])));
    return {
      value: sum.div(count.max(1)),
      saved: [shifted, total, isLabel, count],
      backward(dy) {
        const weight = compute(counted.mul(dy).div(count.max(1)));
        return [shifted.exp().div(total).sub(isLabel).mul(weight)];
      },
    };
  });
}

export function meanSquaredError(prediction: Input, target: Input): Variable {
  if (prediction.shape.join() !== target.shape.join()) {
    throw badInput(
      `the prediction is [${prediction.shape.join(', ')}], but the target [${target.shape.join(', ')}]`,
    );
  }
  return operation([prediction, target], (a, b) => {
    const share = 1 / elementCount(a.shape);
    const error = lazy(compute(a.lazy.sub(b.lazy)));
    return {
      value: reduce('sum', error.square().mul(share)).reshape([]),
      saved: error,
      backward: (dy) => [2, -2].map((factor) => error.mul(dy).mul(factor * share)),
    };
  });
}
