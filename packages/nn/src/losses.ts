import {
  arange,
  assign,
  badInput,
  checkInteger,
  checkOptions,
  compute,
  describeTensor,
  elementCount,
  type Expression,
  lazy,
  matmul,
  maxElements,
  paste,
  reduce,
  reduceAll,
  sameShape,
  slice,
  type Tensor,
} from '@lowbit/core';
import { checkArity, checkTensor } from '@lowbit/fqt/options';
import { isRecorded, operation } from './tape.ts';
import type { Input, Variable } from './variable.ts';

/** `labels` as `[..., 1]`, for the rows of `shape`. */
function labelColumn(subject: string, shape: readonly number[], labels: Tensor): Tensor {
  const leading = shape.slice(0, -1);
  const [rows, given] = [leading, labels.shape].map((sizes) => sizes.filter((size) => size > 1));
  const reordered = rows.length > 1 && given.length > 1 && !sameShape(rows, given);
  if (shape.length === 0 || labels.length !== elementCount(leading) || reordered) {
    throw badInput(
      `${subject} [${shape.join(', ')}] need one label for each row, not ${describeTensor(labels)}`,
    );
  }
  return labels.reshape([...leading, 1]);
}

const isCounted = (labels: Tensor) => lazy(labels).less(0).select(0, 1);

/** Each row's cross-entropy, which is 0 if it is not counted, and its slope at the logits. */
function rowEntropies(logits: Tensor, labels: Tensor): Record<'losses' | 'slopes', Expression> {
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
    losses: isCounted(labels).select(loss, 0),
    slopes: shifted.exp().div(total).sub(isLabel),
  };
}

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
  return operation([logits], ({ value: x, shape }) => {
    const column = labelColumn('logits', shape, labels);
    const { losses, slopes } = rowEntropies(x, column);
    const counted = isCounted(column);
    const [sum, count] = reduceAll([
      ['sum', losses],
      ['sum', counted],
    ]).map((result) => lazy(result.reshape([])));
    return {
      value: sum.div(count.max(1)),
      saved: [slopes, count],
      count,
      backward: (dy) => [slopes.mul(compute(counted.mul(dy).div(count.max(1))))],
    };
  });
}

export interface LinearCrossEntropyOptions {
  /** `[classes]`. */
  bias?: Input;
  /** How many rows of logits exist at a time. Default 256, or as many as fill 16 MiB. */
  chunkRows?: number;
}

const defaultChunkRows = (classes: number) => Math.max(256, Math.floor(2 ** 22 / classes));

function checkHead([x, weight, bias]: readonly Variable[]): void {
  if (weight.shape.length !== 2 || x.shape.at(-1) !== weight.shape[1]) {
    throw badInput(
      `inputs [${x.shape.join(', ')}] need weights [classes, width], not [${weight.shape.join(', ')}]`,
    );
  }
  if (bias && !sameShape(bias.shape, [weight.shape[0]]))
    throw badInput(`the bias must be [${weight.shape[0]}], not [${bias.shape.join(', ')}]`);
}

/**
 * `crossEntropy` of a linear head, `input [..., width]` by `weight [classes, width]` as stored, with
 * the logits of only a chunk of rows at a time. The gradients are worked out from each chunk while
 * it exists, so no product is computed twice.
 */
export function linearCrossEntropy(
  input: Input,
  weight: Input,
  labels: Tensor,
  options: LinearCrossEntropyOptions = {},
): Variable {
  checkArity('linearCrossEntropy', arguments.length, 4, 'the last is { bias, chunkRows }');
  checkTensor('labels', labels);
  checkOptions('linearCrossEntropy', options, ['bias', 'chunkRows']);
  const given = options.bias === undefined ? [input, weight] : [input, weight, options.bias];
  return operation(given, (...inputs) => {
    checkHead(inputs);
    const [{ device, shape }] = inputs;
    const [classes, width] = inputs[1].shape;
    const { chunkRows = defaultChunkRows(classes) } = options;
    checkInteger('chunkRows', chunkRows, 1, maxElements);
    const rows = labels.length;
    const column = labelColumn('inputs', shape, labels).reshape([rows, 1]);
    const [x, w, bias] = [inputs[0].value, inputs[1].operand, inputs.at(2)?.value];
    const count = lazy(reduce('sum', isCounted(column)).reshape([]));
    const losses = device.empty([rows, 1]);
    const [dx, dw, dBias] = inputs.map((each) =>
      isRecorded(each) ? device.zeros(each.shape) : undefined,
    );
    for (let start = 0; start < rows; start += chunkRows) {
      const chunkOf = (matrix: Tensor) =>
        slice(matrix, 0, start, Math.min(start + chunkRows, rows));
      device.scope(() => {
        const [part, partLabels] = [x.reshape([rows, width]), column].map(chunkOf);
        const logits = matmul(part, w);
        if (bias) assign(logits, lazy(logits).add(bias));
        const entropies = rowEntropies(logits, partLabels);
        paste(losses, compute(entropies.losses), 0, start);
        if (!isRecorded(...inputs)) return;
        const dLogits = logits;
        assign(dLogits, entropies.slopes.mul(isCounted(partLabels)));
        if (dx)
          paste(dx.reshape([rows, width]), matmul(dLogits, w, { transposeB: true }), 0, start);
        if (dw)
          assign(dw, lazy(matmul(dLogits, part, { transposeA: true, transposeB: true })).add(dw));
        if (dBias) assign(dBias, lazy(reduce('sum', dLogits, [0]).reshape([classes])).add(dBias));
      });
    }
    const sums = [dx, dw, dBias];
    return {
      value: lazy(reduce('sum', losses).reshape([])).div(count.max(1)),
      saved: [sums, count],
      count,
      backward(dy, _, again) {
        const share = compute(lazy(dy).div(count.max(1)));
        return sums.map((sum) => {
          if (!sum || again) return sum && lazy(sum).mul(share);
          assign(sum, lazy(sum).mul(share));
          return sum;
        });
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
