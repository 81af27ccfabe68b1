import {
  arange,
  assign,
  badInput,
  checkInteger,
  checkOptions,
  compute,
  describeTensor,
  elementCount,
  hasLabel,
  lazy,
  linear,
  maxElements,
  mm,
  paste,
  reduce,
  reduceAll,
  roundUp,
  rowEntropies,
  sameShape,
  slice,
  type Tensor,
  viewAlignment,
} from '@lowbit/core';
import { checkArity, checkTensor } from '@lowbit/fqt/options';
import { isRecorded, operation } from './tape.ts';
import type { Input, Variable } from './variable.ts';

/** `labels` as `[..., 1]`, for the rows of `shape`. */
export function labelColumn(subject: string, shape: readonly number[], labels: Tensor): Tensor {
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
    const { losses, slopes } = rowEntropies(x, column, { arange, reduce, reduceAll });
    const counted = hasLabel(column);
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

export function checkHead([x, weight, bias]: readonly Variable[]): void {
  if (weight.shape.length !== 2 || x.shape.at(-1) !== weight.shape[1]) {
    throw badInput(
      `inputs [${x.shape.join(', ')}] need weights [classes, width], not [${weight.shape.join(', ')}]`,
    );
  }
  if (bias && !sameShape(bias.shape, [weight.shape[0]]))
    throw badInput(`the bias must be [${weight.shape[0]}], not [${bias.shape.join(', ')}]`);
}

/** About so many elements of the weights' gradient are worked out and added at a time. */
const slabElements = 2 ** 21;

/** Adds `dLogitsᵀ x` to `dw`, a slab of classes at a time, so that no second `dw` is ever held. */
function addWeightGradient(dw: Tensor, dLogits: Tensor, x: Tensor): void {
  const [classes, width] = dw.shape;
  const slab = roundUp(Math.ceil(slabElements / width), viewAlignment / 4);
  for (let start = 0; start < classes; start += slab) {
    const end = Math.min(start + slab, classes);
    dw.device.scope(() => {
      const sums = dw.view(4 * start * width, 'f32', [end - start, width]);
      const part = slab < classes ? slice(dLogits, 1, start, end) : dLogits;
      assign(sums, lazy(mm(part, x, { transposeA: true })).add(sums));
    });
  }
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
    const count = lazy(reduce('sum', hasLabel(column)).reshape([]));
    const losses = device.empty([rows, 1]);
    const [needsX, needsW, needsBias] = inputs.map((each) => isRecorded(each));
    const dx = needsX ? device.empty(shape) : undefined;
    const dBias = needsBias ? device.zeros([classes]) : undefined;
    const gradient = isRecorded(...inputs);
    let dw: Tensor | undefined;
    for (let start = 0; start < rows; start += chunkRows) {
      const end = Math.min(start + chunkRows, rows);
      dw = device.scope(() => {
        const part = slice(x.reshape([rows, width]), 0, start, end);
        const logits = linear(part, w);
        if (bias) assign(logits, lazy(logits).add(bias));
        const partLosses = device.empty([end - start, 1]);
        device.run(
          { op: 'cross-entropy', rows: end - start, classes, gradient },
          { x: logits, labels: compute(slice(column, 0, start, end)), losses: partLosses },
        );
        paste(losses, partLosses, 0, start);
        // The kernel has left the logits' gradient in their place.
        const dLogits = logits;
        if (dx) paste(dx.reshape([rows, width]), mm(dLogits, w), 0, start);
        if (dBias) assign(dBias, lazy(reduce('sum', dLogits, [0]).reshape([classes])).add(dBias));
        if (dw) addWeightGradient(dw, dLogits, part);
        return dw ?? (needsW ? mm(dLogits, part, { transposeA: true }) : undefined);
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

/** The mean over all elements of `(prediction - target)²`. The shapes must be equal. */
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
