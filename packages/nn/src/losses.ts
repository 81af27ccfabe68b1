import {
  arange,
  badInput,
  compute,
  describeTensor,
  elementCount,
  lazy,
  reduce,
  reduceAll,
  sameShape,
  type Tensor,
} from '@lowbit/core';
import { checkArity, checkTensor } from '@lowbit/fqt/options';
import { operation } from './tape.ts';
import type { Input, Variable } from './variable.ts';

/**
 * The mean cross-entropy, in nats, of `logits [..., classes]` and one class number for each row.
 * Rows with a negative label are left out. Any other that is no class makes the loss NaN.
 */
export function crossEntropy(logits: Input, labels: Tensor): Variable {
  checkArity(
    'crossEntropy',
    arguments.length,
    2,
    'it is the mean over labels that are not negative',
  );
  checkTensor('labels', labels);
  return operation([logits], ({ value: x, device, shape }) => {
    const leading = shape.slice(0, -1);
    const [rows, given] = [leading, labels.shape].map((sizes) => sizes.filter((size) => size > 1));
    const reordered = rows.length > 1 && given.length > 1 && !sameShape(rows, given);
    if (shape.length === 0 || labels.length !== elementCount(leading) || reordered) {
      throw badInput(
        `logits [${shape.join(', ')}] need one label for each row, not ${describeTensor(labels)}`,
      );
    }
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
    const counted = label.less(0).select(0, 1);
    const isClass = label.less(classes).mul(label.floor().equal(label));
    const rowLoss = isClass.select(lazy(total).log().sub(picked), lazy(-1).log());
    const [sum, count] = reduceAll([
      ['sum', counted.select(rowLoss, 0)],
      ['sum', counted],
    ]).map((result) => lazy(result.reshape([])));
    return {
      value: sum.div(count.max(1)),
      saved: [shifted, total, isLabel, count],
      count,
      backward(dy) {
        const weight = compute(counted.mul(dy).div(count.max(1)));
        return [shifted.exp().div(total).sub(isLabel).mul(weight)];
      },
    };
  });
}

export function meanSquaredError(prediction: Input, target: Input): Variable {
  checkArity('meanSquaredError', arguments.length, 2, 'it is the mean over all elements');
  return operation([prediction, target], (a, b) => {
    if (!sameShape(a.shape, b.shape)) {
      throw badInput(
        `the prediction is [${a.shape.join(', ')}], but the target [${b.shape.join(', ')}]`,
      );
    }
    const share = 1 / elementCount(a.shape);
    const error = lazy(compute(a.lazy.sub(b.lazy)));
    return {
      value: reduce('sum', error.square().mul(share)).reshape([]),
      saved: error,
      count: elementCount(a.shape),
      backward: (dy) => [2, -2].map((factor) => error.mul(dy).mul(factor * share)),
    };
  });
}
