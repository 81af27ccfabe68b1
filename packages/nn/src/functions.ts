// Differentiable functions without parameters.
import * as core from '@lowbit/core';
import { compute, elementCount, type Expression, lazy, reduce } from '@lowbit/core';
import { operation } from './tape.ts';
import type { Input, Variable } from './variable.ts';

export function add(a: Input, b: Input): Variable {
  return operation([a, b], (left, right) => ({
    value: compute(left.lazy.add(right.lazy)),
    backward: (dy) => [dy, dy],
  }));
}

export function mul(a: Input, b: Input | number): Variable {
  if (typeof b === 'number') {
    return operation([a], (x) => ({
      value: compute(x.lazy.mul(b)),
      backward: (dy) => [lazy(dy).mul(b)],
    }));
  }
  return operation([a, b], ({ lazy: left }, { lazy: right }) => ({
    value: compute(left.mul(right)),
    saved: [left, right],
    backward: (dy) => [right.mul(dy), left.mul(dy)],
  }));
}

/** The mean over `axes`, which are dropped; by default over all. */
export function mean(input: Input, axes?: readonly number[]): Variable {
  return operation([input], (x) => {
    const dropped = axes?.map((axis) => core.axisOf(x, axis)) ?? [...x.shape.keys()];
    const share = 1 / elementCount(x.shape.filter((_, axis) => dropped.includes(axis)));
    const means = reduce('sum', x.lazy.mul(share), dropped);
    return {
      value: means.reshape(x.shape.filter((_, axis) => !dropped.includes(axis))),
      backward: (dy) => [
        lazy(dy.reshape(x.shape.map((size, axis) => (dropped.includes(axis) ? 1 : size)))).mul(
          share,
        ),
      ],
    };
  });
}

/** A function whose slope follows from its result, so that only the result is saved. */
function byResult(apply: (x: Expression) => Expression, slope: (y: Expression) => Expression) {
  return (input: Input): Variable =>
    operation([input], (x) => {
      const y = compute(apply(x.lazy));
      return { value: y, saved: y, backward: (dy) => [slope(lazy(y)).mul(dy)] };
    });
}

const logistic = (x: Expression) => lazy(1).div(x.mul(-1).min(80).exp().add(1));

export const relu = byResult(
  (x) => x.max(0),
  (y) => y.greater(0),
);

export const tanh = byResult(
  (x) => x.tanh(),
  (y) => lazy(1).sub(y.square()),
);

export const sigmoid = byResult(logistic, (y) => y.sub(y.square()));

/** The tanh approximation, written as `x * logistic(x * (a + b x²))`. */
export function gelu(input: Input): Variable {
  const a = 2 * Math.sqrt(2 / Math.PI);
  const b = 0.044715 * a;
  return operation([input], ({ lazy: x }) => {
    const squared = x.square();
    const gate = logistic(squared.mulAdd(b, a).mul(x));
    const slope = gate.sub(gate.square()).mulAdd(squared.mulAdd(3 * b, a).mul(x), gate);
    return { value: compute(x.mul(gate)), saved: x, backward: (dy) => [slope.mul(dy)] };
  });
}

/** Along the last axis. */
export function softmax(input: Input): Variable {
  return operation([input], ({ lazy: x }) => {
    const y = compute(x.sub(reduce('max', x, [-1])).exp());
    core.assign(y, lazy(y).mul(compute(lazy(1).div(reduce('sum', y, [-1])))));
    return {
      value: y,
      saved: y,
      backward: (dy) => [
        lazy(dy)
          .sub(reduce('sum', lazy(dy).mul(y), [-1]))
          .mul(y),
      ],
    };
  });
}

export function reshape(input: Input, shape: readonly number[]): Variable {
  return operation([input], (x) => ({
    value: x.value.reshape(shape),
    backward: (dy) => [dy.reshape(x.shape)],
  }));
}

/** `[batch, ...]` as `[batch, features]`. */
export function flatten(input: Input): Variable {
  return reshape(input, [input.shape[0], elementCount(input.shape.slice(1))]);
}

/** Axis `i` of the result is axis `order[i]` of the input. */
export function permute(input: Input, order: readonly number[]): Variable {
  const inverse = order.map((_, axis) => order.indexOf(axis));
  return operation([input], (x) => ({
    value: core.permute(x.value, order),
    backward: (dy) => [core.permute(dy, inverse)],
  }));
}

/** As core's f32 `matmul`: `a [..., m, k]` by `b [..., n, k]`, or `[..., k, n]` with `transposeB`. */
export function matmul(a: Input, b: Input, { transposeB = false } = {}): Variable {
  const across = { transposeA: true, transposeB: true };
  return operation([a, b], ({ value: left }, { value: right }) => ({
    value: core.matmul(left, right, { transposeB }),
    saved: [left, right],
    backward: (dy, [needsA, needsB]) => [
      needsA ? core.matmul(dy, right, { transposeB: !transposeB }) : undefined,
      needsB ? core.matmul(transposeB ? left : dy, transposeB ? dy : left, across) : undefined,
    ],
  }));
}
