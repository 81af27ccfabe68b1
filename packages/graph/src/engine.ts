// The steps that graph layers are made of, with their gradients. An arithmetic says what the
// kernels multiply, so float and quantized training are one code.
import {
  assign,
  compute,
  concat,
  type Expression,
  lazy,
  matmul,
  slice,
  Tensor,
} from '@lowbit/core';
import { isRecorded, matmul as floatProduct, operation, type Variable } from '@lowbit/nn';
import type { Aggregation, DeviceGraph, Direction } from './device-graph.ts';
import { edgeSoftmax, type Operand, sddmm, spmm } from './sparse.ts';

export interface Product {
  value: Tensor;
  saved: Operand[];
}

export interface Arithmetic {
  /** What the kernels multiply in place of `x`. */
  encode(x: Operand | Expression): Operand;
  /** What to keep of a tensor that several kernels will each `encode`. */
  hold(x: Tensor): Operand;
  /** `x` by `w` with both held, where one kernel can do that. `saved` starts with their codes. */
  holdAndMultiply?(x: Tensor, w: Tensor, rowScales?: Tensor): Product | undefined;
  readonly perHead?: boolean;
}

const floatArithmetic: Arithmetic = {
  encode: (x) => ('term' in x ? compute(x) : x),
  hold: (x) => x,
};

const leakySlope = 0.2;

export class Engine {
  constructor(
    readonly graph: DeviceGraph,
    private readonly arithmetic = floatArithmetic,
  ) {}

  /** `x [nodes, inputs]` by `weight [outputs, inputs]`. */
  combine(x: Variable, weight: Variable): Variable {
    return this.#combine(x, weight);
  }

  /** Combines, and then aggregates over each node's edges. */
  convolve(x: Variable, weight: Variable, aggregation: Aggregation): Variable {
    if (this.arithmetic === floatArithmetic)
      return this.aggregate(this.combine(x, weight), aggregation);
    // Codes are summed with no weights, so the dense product applies the inner factors. Their part
    // of the gradient is applied by the sparse one.
    return this.aggregate(
      this.#combine(x, weight, this.graph.factors(aggregation).inner),
      aggregation,
    );
  }

  /** `scoring [2 heads, outputs]` turns combined features into each head's source and target scores. */
  attend(x: Variable, weight: Variable, scoring: Variable): Variable {
    const z = this.combine(x, weight);
    // Scoring constant inputs directly spares the backward pass a second gradient of the size of z.
    const scores =
      isRecorded(weight) && !x.needsGradient
        ? this.#combine(x, floatProduct(scoring, weight, { transposeB: true }))
        : this.#combine(z, scoring);
    return this.weigh(z, scores);
  }

  protected aggregate(input: Variable, aggregation: Aggregation): Variable {
    const { graph, arithmetic } = this;
    const { inner, outer } = graph.factors(aggregation);
    const along = (direction: Direction, x: Tensor, before?: Tensor, rowScales?: Tensor) => {
      const { rowStarts, columns } = graph.adjacency(direction);
      if (arithmetic !== floatArithmetic) {
        return spmm({ rowStarts, columns }, arithmetic.encode(before ? lazy(x).mul(before) : x), {
          rowScales,
        });
      }
      return spmm({ rowStarts, columns }, x, {
        weights: graph.columnFactors(aggregation, direction),
        rowScales,
      });
    };
    return operation([input], (z) => ({
      value: along('into', z.value, undefined, outer),
      backward: (dy) => [along('outOf', dy, outer, inner)],
    }));
  }

  /** Each edge's rectified score and its share of its target's attention, as `[edges, heads]`. */
  protected attention(scores: Tensor): { logits: Tensor; shares: Tensor } {
    const into = this.graph.adjacency('into');
    const heads = scores.shape[1] / 2;
    const [source, target] = [0, heads].map((start) =>
      this.arithmetic.encode(slice(scores, 1, start, start + heads)),
    );
    const logits = sddmm(into, 'add', target, source, heads);
    assign(logits, lazy(logits).mul(leakySlope).max(logits));
    return { logits, shares: edgeSoftmax(into, logits) };
  }

  /** The sum of each node's neighbours in `features`, weighted by its attention. */
  protected weigh(features: Variable, scored: Variable): Variable {
    const { graph, arithmetic } = this;
    const along = (direction: Direction, x: Operand, weights: Operand) =>
      spmm(graph.adjacency(direction), arithmetic.encode(x), {
        weights: arithmetic.encode(weights),
        perHead: arithmetic.perHead,
      });
    return operation([features, scored], ({ value }, scores) => {
      const { logits, shares } = this.attention(scores.value);
      const [z, weights] = [arithmetic.hold(value), arithmetic.hold(shares)];
      return {
        value: along('into', z, weights),
        saved: [z, weights, logits, shares],
        backward(dy) {
          const [into, held] = [graph.adjacency('into'), arithmetic.hold(dy)];
          const dShares = sddmm(
            into,
            'dot',
            arithmetic.encode(held),
            arithmetic.encode(z),
            shares.shape[1],
          );
          const dLogits = edgeSoftmax(into, shares, dShares);
          assign(dLogits, lazy(logits).greater(0).select(1, leakySlope).mul(dLogits));
          const dEdges = arithmetic.hold(dLogits);
          const sums = (['outOf', 'into'] as const).map((direction) =>
            spmm(graph.incidence(direction), arithmetic.encode(dEdges)),
          );
          return [along('outOf', held, weights), concat(sums, 1)];
        },
      };
    });
  }

  /** `rowScales` go into the scales of the codes, and the gradient ignores them. */
  #combine(input: Variable, weight: Variable, rowScales?: Tensor): Variable {
    const { arithmetic } = this;
    const product = (a: Operand, b: Operand, options = {}) =>
      matmul(arithmetic.encode(a), arithmetic.encode(b), options);
    const inTwoSteps = (...both: Tensor[]): Product => {
      const [x, w] = both.map((tensor) => arithmetic.hold(tensor));
      let left = arithmetic.encode(x);
      if (rowScales && !(left instanceof Tensor)) {
        const scales = compute(lazy(rowScales).mul(left.scales));
        left = { ...left, scheme: { ...left.scheme, per: 'row' }, scales };
      }
      return { value: product(left, w), saved: [x, w] };
    };
    return operation([input, weight], ({ value: left }, { value: right }) => {
      const forward =
        arithmetic.holdAndMultiply?.(left, right, rowScales) ?? inTwoSteps(left, right);
      const [x, w] = forward.saved;
      return {
        ...forward,
        backward(dy, [needsX, needsW]) {
          const held = arithmetic.hold(dy);
          return [
            needsX ? product(held, w, { transposeB: true }) : undefined,
            needsW ? product(held, x, { transposeA: true, transposeB: true }) : undefined,
          ];
        },
      };
    });
  }
}
