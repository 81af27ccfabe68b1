// A language model's output head and its cross-entropy. The logits exist for one slab of classes at
// a time, and are computed again for the gradients. So memory does not grow with the vocabulary, and
// the label's large gradient coarsens the scale of only one slab.
import {
  arange,
  assign,
  compute,
  computeAll,
  type Device,
  type Expression,
  hasLabel,
  isFloat,
  lazy,
  linear,
  quantizingProducts,
  type QuantizedTensor,
  reduce,
  reduceAll,
  type StoredWeights,
  type Tensor,
  type Value,
} from '@lowbit/core';
import { neededProducts } from '../products.ts';
import type { Head } from '../recipe.ts';
import { byColumn, byRow, codesOf } from './rotation.ts';

const slabClasses = 1024;
/** The weights' statistics need not be exact, so they are taken over at most so many classes. */
const sampledClasses = 512;

/** `count` rows of `w`, from `start` on and `stride` apart, in f32. */
function rowsOf(w: StoredWeights, start: number, count: number, stride = 1): Tensor {
  return w.rows(compute(lazy(arange(w.device, count)).mulAdd(stride, start), 'i32'));
}

/** A slab's part of a tensor whose first axis is the classes. */
function viewOf(whole: Tensor, start: number, count: number): Tensor {
  const { byteLength, dtype, shape } = whole;
  return whole.view((byteLength / shape[0]) * start, dtype, shape.with(0, count));
}

/** Floats are read in place. */
function slabOf(w: StoredWeights, start: number, count: number): Tensor {
  return isFloat(w.main.dtype) ? viewOf(w.main, start, count) : rowsOf(w, start, count);
}

/** `0, 1, …` to the end of the last slab. One long upload would interrupt a GPU's replayed step. */
function classIds(device: Device, classes: number): Tensor {
  const slabs = Math.ceil(classes / slabClasses);
  return device.scope(() => {
    const starts = lazy(arange(device, slabs).reshape([slabs, 1])).mul(slabClasses);
    return compute(starts.add(arange(device, slabClasses))).reshape([slabs * slabClasses]);
  });
}

const meanRow = (matrix: Tensor | Expression) =>
  reduce('sum', lazy(matrix).mul(1 / matrix.shape[0]), [0]);

/**
 * SmoothQuant's factors. With `x` divided by them and `w` multiplied, each column has one size on
 * both sides, which makes the rounding noise of their product least.
 */
function balancingFactors(x: Expression, w: Expression): Tensor {
  const [xPower, wPower] = [x, w].map((side) => {
    const squares = lazy(meanRow(side.square()));
    // No column counts as quite empty, so the factors stay moderate.
    return squares.mul(lazy(reduce('sum', squares)).inverseOrZero()).add(0.01 / side.shape[1]);
  });
  return compute(xPower.div(wPower).sqrt().sqrt());
}

interface Slab {
  start: number;
  /** Centred, and times the factors. */
  weights: Tensor;
  logits: Expression;
  isLabel: Expression;
}

/**
 * Both sides are centred before they are rounded, as both have a large common part. Softmax ignores
 * that of the weights, and the product of the inputs' mean is added back in f32.
 */
export const crossEntropyHead: Head = (x, w, labels, random) => {
  const { device } = x;
  const [[rows], [classes]] = [x.shape, w.shape];
  const stride = Math.ceil(classes / sampledClasses);
  const sample = rowsOf(w, 0, Math.floor(classes / stride), stride);
  const [wMean, xMean] = [sample, x].map(meanRow);
  const factors = balancingFactors(lazy(x).sub(xMean), lazy(sample).sub(wMean));
  const xCodes = codesOf(byRow(compute(lazy(x).sub(xMean).div(factors))));
  const xShift = compute(lazy(xMean).div(factors));
  /** The logits of the inputs' mean, for each slab. The backward pass finds them here. */
  const shifts: Tensor[] = [];
  const forEachSlab = (work: (slab: Slab) => void) => {
    const ids = classIds(device, classes);
    for (let start = 0, slab = 0; start < classes; start += slabClasses, slab++) {
      const count = Math.min(slabClasses, classes - start);
      shifts[slab] = device.scope(() => {
        const weights = compute(
          lazy(slabOf(w, start, count))
            .sub(wMean)
            .mul(factors),
        );
        const product = { a: xCodes, b: byRow(weights), transposeB: true };
        const shift = shifts[slab] ?? linear(xShift, weights);
        const logits = lazy(quantizingProducts([product]).results[0]).add(shift);
        work({ start, weights, logits, isLabel: lazy(labels).equal(viewOf(ids, start, count)) });
        return shift;
      });
    }
    ids.dispose();
  };

  // An online softmax: `total` is the sum so far of exp(logit - largest).
  const [largest, total, picked] = [0, 0, 0].map(() => device.empty([rows, 1]));
  forEachSlab(({ start, logits, isLabel }) => {
    const top = lazy(reduce('max', logits, [1]));
    const [sum, own] = reduceAll(
      [
        ['sum', logits.sub(top).exp()],
        ['sum', isLabel.select(logits, 0)],
      ],
      [1],
    );
    const both = top.max(largest);
    const rescaled = (part: Tensor, from: Value) => lazy(from).sub(both).exp().mul(part);
    const isFirst = start === 0;
    computeAll([
      [isFirst ? top : both, largest],
      [isFirst ? sum : rescaled(total, largest).add(rescaled(sum, top)), total],
      [isFirst ? own : lazy(picked).add(own), picked],
    ]);
  });
  const logSumExp = compute(lazy(total).log().add(largest));
  const isClass = lazy(labels).less(classes).mul(lazy(labels).floor().equal(labels));
  const loss = isClass.select(lazy(logSumExp).sub(picked), lazy(-1).log());

  return {
    losses: hasLabel(labels).select(loss, 0),
    saved: [x, w, labels, wMean, factors, xCodes, shifts, logSumExp],
    backward(share, needs) {
      const shares = compute(hasLabel(labels).mul(share));
      const dx = needs.dx ? device.zeros(x.shape) : undefined;
      const dw = needs.dw ? device.empty(w.shape) : undefined;
      const xColumns = dw && codesOf(byColumn(x));
      forEachSlab(({ start, weights, logits, isLabel }) => {
        const dLogits = compute(logits.sub(logSumExp).exp().sub(isLabel).mul(shares));
        // Most probabilities are far below one step, and rounding to nearest would drop them.
        const dither = (use: number) => random(use, start / slabClasses);
        const slab = neededProducts(needs, {
          dx: () => ({ a: byRow(dLogits, dither(0)), b: byColumn(weights) }),
          dw: () => ({
            a: byColumn(dLogits, dither(1)),
            b: xColumns as QuantizedTensor,
            transposeA: true,
            into: dw && viewOf(dw, start, weights.shape[0]),
          }),
        });
        if (dx && slab.dx) assign(dx, lazy(slab.dx).add(dx));
      });
      if (dx) assign(dx, lazy(dx).div(factors));
      return { dx, dw };
    },
  };
};
