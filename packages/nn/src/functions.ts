// Differentiable functions without parameters.
import * as core from '@lowbit/core';
import {
  badInput,
  checkOptions,
  compute,
  elementCount,
  type Expression,
  lazy,
  reduce,
} from '@lowbit/core';
import { logistic, silu as siluOf, siluWithSlope } from '@lowbit/core/activations';
import * as fused from '@lowbit/core/layer-ops';
import { checkFlags, checkKind, taking } from '@lowbit/fqt/options';
import { operation } from './tape.ts';
import { type Input, savedValue, type Variable, variableOf } from './variable.ts';

/** Counted from the front. */
function axesOf(name: string, x: Variable, axes: readonly number[]): number[] {
  checkKind(name, axes, Array.isArray(axes), 'a list of numbers');
  return axes.map((axis) => core.axisOf(x, axis));
}

/** `a + b` for each element, with broadcasting. */
export const add = taking('add', 2, (a: Input, b: Input): Variable => {
  return operation([a, b], (left, right) => ({
    value: compute(left.lazy.add(right.lazy)),
    backward: (dy) => [dy, dy],
  }));
});

/** `a * b` for each element, with broadcasting. */
export const mul = taking('mul', 2, (a: Input, b: Input | number): Variable => {
  if (typeof b === 'number') {
    return operation([a], (x) => ({
      value: compute(x.lazy.mul(b)),
      backward: (dy) => [lazy(dy).mul(b)],
    }));
  }
  return operation([a, b], ({ lazy: left }, { lazy: right }) => ({
    value: compute(left.mul(right)),
    saved: [left, right],
    activations: [left, right],
    backward: (dy) => [right.mul(dy), left.mul(dy)],
  }));
});

/** The mean over `axes`, which are dropped; by default over all. */
export const mean = taking(
  'mean',
  2,
  (input: Input, axes?: number | readonly number[]): Variable => {
    return operation([input], (x) => {
      const dropped =
        axes === undefined
          ? [...x.shape.keys()]
          : axesOf('the axes of mean', x, typeof axes === 'number' ? [axes] : axes);
      const share = 1 / elementCount(x.shape.filter((_, axis) => dropped.includes(axis)));
      const count = elementCount(x.shape);
      const means = reduce('sum', x.lazy.mul(share), dropped);
      return {
        value: means.reshape(x.shape.filter((_, axis) => !dropped.includes(axis))),
        count: x.shape.length > 0 ? count : undefined,
        backward: (dy) => [
          lazy(dy.reshape(x.shape.map((size, axis) => (dropped.includes(axis) ? 1 : size)))).mul(
            share,
          ),
        ],
      };
    });
  },
);

/** A function whose slope follows from its result, so that only the result is saved. */
function byResult(
  name: string,
  apply: (x: Expression) => Expression,
  slope: (y: Expression) => Expression,
) {
  return taking(name, 1, (input: Input): Variable =>
    operation([input], (x) => {
      const y = compute(apply(x.lazy));
      return { value: y, saved: y, activations: y, backward: (dy) => [slope(lazy(y)).mul(dy)] };
    }),
  );
}

/** `max(x, 0)` for each element. */
export const relu = byResult(
  'relu',
  (x) => x.max(0),
  (y) => y.greater(0),
);

/** The hyperbolic tangent of each element. */
export const tanh = byResult(
  'tanh',
  (x) => x.tanh(),
  (y) => lazy(1).sub(y.square()),
);

/** `1 / (1 + exp(-x))` for each element. */
export const sigmoid = byResult('sigmoid', logistic, (y) => y.sub(y.square()));

/** The tanh approximation, written as `x * logistic(x * (a + b x²))`. */
export const gelu = taking('gelu', 1, (input: Input): Variable => {
  const a = 2 * Math.sqrt(2 / Math.PI);
  const b = 0.044715 * a;
  return operation([input], ({ lazy: x }) => {
    const squared = x.square();
    const gate = logistic(squared.mulAdd(b, a).mul(x));
    const slope = gate.sub(gate.square()).mulAdd(squared.mulAdd(3 * b, a).mul(x), gate);
    return {
      value: compute(x.mul(gate)),
      saved: x,
      activations: x,
      backward: (dy) => [slope.mul(dy)],
    };
  });
});

/** `x` times the normal distribution function, by Abramowitz and Stegun's 7.1.26: within 1e-7. */
export const exactGelu = (input: Input): Variable =>
  operation([input], ({ lazy: x }) => {
    const t = lazy(1).div(x.abs().mulAdd(0.3275911 * Math.SQRT1_2, 1));
    const series = [-1.453152027, 1.421413741, -0.284496736, 0.254829592].reduce(
      (sum, term) => sum.add(term / 2).mul(t),
      t.mul(1.061405429 / 2),
    );
    const bell = x.square().mul(-0.5).exp();
    const tail = series.mul(bell);
    const gate = x.less(0).select(tail, lazy(1).sub(tail));
    return {
      value: compute(x.mul(gate)),
      saved: x,
      activations: x,
      backward: (dy) => [
        bell
          .mul(x)
          .mulAdd((2 * Math.PI) ** -0.5, gate)
          .mul(dy),
      ],
    };
  });

/** `x * sigmoid(x)`. */
export const silu = taking('silu', 1, (input: Input): Variable =>
  operation([input], ({ lazy: x }) => ({
    value: compute(siluOf(x)),
    saved: x,
    activations: x,
    backward: (dy) => [siluWithSlope(x).slope.mul(dy)],
  })),
);

/** `silu(gate) * up`, for two inputs of one shape. It saves only those. */
export const swiglu = taking('swiglu', 2, (gate: Input, up: Input): Variable =>
  operation([gate, up], (x, u) => {
    if (!core.sameShape(x.shape, u.shape)) {
      throw badInput(
        `the gate of swiglu is [${x.shape.join(', ')}], but up [${u.shape.join(', ')}]`,
      );
    }
    const saved = [x, u].map(savedValue);
    return {
      value: fused.swiglu(x.value, u.value),
      saved,
      activations: saved,
      backward(dy) {
        const { dx, dup } = fused.swigluBackward({
          x: saved[0] ?? x.value,
          up: saved[1] ?? u.value,
          dy,
        });
        return [dx, dup];
      },
    };
  }),
);

/** Along `axis`, by default the last. */
export const softmax = taking('softmax', 2, (input: Input, axis: number = -1): Variable => {
  checkKind('the axis of softmax', axis, typeof axis === 'number', 'a number');
  return operation([input], ({ lazy: x }) => {
    const axes = [core.axisOf(x, axis)];
    const y = compute(x.sub(reduce('max', x, axes)).exp());
    core.assign(y, lazy(y).mul(compute(lazy(1).div(reduce('sum', y, axes)))));
    return {
      value: y,
      saved: y,
      activations: y,
      backward: (dy) => [
        lazy(dy)
          .sub(reduce('sum', lazy(dy).mul(y), axes))
          .mul(y),
      ],
    };
  });
});

/** The same elements, in the same order, under another shape. */
export const reshape = taking('reshape', 2, (input: Input, shape: readonly number[]): Variable => {
  return operation([input], (x) => ({
    value: x.value.reshape(shape),
    backward: (dy) => [dy.reshape(x.shape)],
  }));
});

/** `[batch, ...]` as `[batch, features]`. */
export const flatten = taking('flatten', 1, (input: Input): Variable => {
  const { shape } = variableOf(input);
  if (shape.length === 0) throw badInput('flatten needs an axis for the batch');
  return reshape(input, [shape[0], elementCount(shape.slice(1))]);
});

/** Axis `i` of the result is axis `order[i]` of the input. */
export const permute = taking('permute', 2, (input: Input, order: readonly number[]): Variable => {
  return operation([input], (x) => {
    const axes = axesOf('the order of permute', x, order);
    const inverse = axes.map((_, axis) => axes.indexOf(axis));
    return { value: core.permute(x.value, axes), backward: (dy) => [core.permute(dy, inverse)] };
  });
});

/** `flipped` is the `transposeB` under which b is stored `[..., k, n]`. */
const productNamed = (name: string, flipped: boolean) =>
  taking(name, 3, (a: Input, b: Input, options: { transposeB?: boolean } = {}): Variable => {
    checkOptions(name, options, ['transposeB']);
    const { transposeB: given = false } = options;
    checkFlags({ transposeB: given });
    const transposeB = given !== flipped;
    return operation([a, b], (left, right) => {
      const saved = [left, right].map(savedValue);
      return {
        value: core.mm(left.value, right.operand, { transposeB }),
        saved,
        activations: saved,
        backward(dy, [needsA, needsB]) {
          const [x, w] = [() => saved[0] ?? left.value, () => saved[1] ?? right.operand];
          return [
            needsA ? core.mm(dy, w(), { transposeB: !transposeB }) : undefined,
            needsB
              ? core.mm(transposeB ? dy : x(), transposeB ? x() : dy, { transposeA: true })
              : undefined,
          ];
        },
      };
    });
  });

/** As core's f32 `mm`: `a [..., m, k]` by `b [..., k, n]`, or `[..., n, k]` with `transposeB`. */
export const mm = productNamed('mm', false);

/**
 * `a [..., m, k]` by `b [..., n, k]`, or `[..., k, n]` with `transposeB`.
 *
 * @deprecated Other libraries' `matmul` does not transpose b. Use {@link mm}.
 */
export const matmul = productNamed('matmul', true);
