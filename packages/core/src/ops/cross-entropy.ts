import { checkFlag } from '../arguments.ts';
import { type Expression, lazy } from '../expression/expression.ts';
import type { Tensor } from '../tensor.ts';
import { checkSizes, reads, updates, writes } from './contract.ts';
import type { FusedContract, Toolkit } from './fused.ts';

/**
 * The `losses`, in nats, of f32 logits `x [rows, classes]` for f32 `labels [rows]`. With `gradient`,
 * each row of `x` is replaced by the gradient of its loss: its softmax, less 1 at the label.
 *
 * A row with a negative label has a loss and a gradient of 0. Any other label that is no class
 * gives a loss of NaN.
 */
export interface CrossEntropySpec {
  readonly op: 'cross-entropy';
  readonly rows: number;
  readonly classes: number;
  readonly gradient: boolean;
}

/** 1 for a row that has a loss, and 0 for one that is left out. */
export const hasLabel = (labels: Tensor): Expression => lazy(labels).less(0).select(0, 1);

/** Each row's loss, and `softmax - onehot`, for `logits [..., classes]` and `labels [..., 1]`. */
export function rowEntropies(
  logits: Tensor,
  labels: Tensor,
  { arange, reduce, reduceAll }: Pick<Toolkit, 'arange' | 'reduce' | 'reduceAll'>,
): Record<'losses' | 'slopes', Expression> {
  const classes = logits.shape[logits.shape.length - 1];
  const label = lazy(labels);
  const isLabel = label.equal(arange(logits.device, classes));
  const shifted = lazy(logits).sub(reduce('max', logits, [-1]));
  const [total, picked] = reduceAll(
    [
      ['sum', shifted.exp()],
      ['sum', isLabel.select(shifted, 0)],
    ],
    [-1],
  );
  const isClass = label.less(classes).mul(label.floor().equal(label));
  const loss = isClass.select(lazy(total).log().sub(picked), lazy(-1).log());
  return {
    losses: hasLabel(labels).select(loss, 0),
    slopes: shifted.exp().div(total).sub(isLabel),
  };
}

export const crossEntropyContract: FusedContract<CrossEntropySpec> = {
  operands({ rows, classes, gradient }) {
    checkSizes({ rows, classes });
    checkFlag('gradient', gradient);
    const x = (gradient ? updates : reads)('f32', rows * classes);
    return { x, labels: reads('f32', rows), losses: writes('f32', rows) };
  },
  decompose({ rows, classes, gradient }, operands, _, toolkit) {
    const [x, labels] = [operands.x.reshape([rows, classes]), operands.labels.reshape([rows, 1])];
    const { losses, slopes } = rowEntropies(x, labels, toolkit);
    toolkit.assign(operands.losses.reshape([rows, 1]), losses);
    if (gradient) toolkit.assign(x, slopes.mul(hasLabel(labels)));
  },
};
