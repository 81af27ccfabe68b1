// The combination and aggregation steps of graph layers, with their gradients. An `Arithmetic`
// supplies the operands, so f32 and quantized training share this code.
import { assign, compute, concat, type Expression, lazy, slice, type Tensor } from '@lowbit/core';
import { isRecorded, mm, operation, type Variable } from '@lowbit/nn';
import type { Aggregation, DeviceGraph, Direction } from './device-graph.ts';
import { edgeSoftmax, type Operand, sddmm, spmm } from './sparse.ts';

export interface Arithmetic {
  /** What the kernels multiply in place of `x`. */
  encode(x: Operand | Expression): Operand;
  /** What to keep of a tensor that several kernels will each `encode`. */
  hold(x: Tensor): Operand;
  /** `x` times the transpose of `weight`. Codes absorb `rowScales`, which the gradient ignores. */
  linear(x: Variable, weight: Variable, rowScales?: Tensor): Variable;
  readonly perHead?: boolean;
}

const floatArithmetic: Arithmetic = {
  encode: (x) => ('term' in x ? compute(x) : x),
  hold: (x) => x,
  linear: (x, weight) => mm(x, weight, { transposeB: true }),
};

const negativeSlope = 0.2;

export class Engine {
  constructor(
    readonly graph: DeviceGraph,
    private readonly arithmetic = floatArithmetic,
  ) {}

  /** `x [nodes, inputs]` by `weight [outputs, inputs]`. */
  combine(x: Variable, weight: Variable): Variable {
    return this.arithmetic.linear(x, weight);
  }

  /** Combines, and then aggregates over each node's edges. */
  convolve(x: Variable, weight: Variable, aggregation: Aggregation): Variable {
    if (this.arithmetic === floatArithmetic)
      return this.aggregate(this.combine(x, weight), aggregation);
    // Codes are summed with no weights, so the dense product applies the inner factors. Their part
    // of the gradient is applied by the sparse one.
    return this.aggregate(
      this.arithmetic.linear(x, weight, this.graph.factors(aggregation).inner),
      aggregation,
    );
  }

  /** `scoring [2 heads, outputs]` turns combined features into each head's source and target scores. */
  attend(x: Variable, weight: Variable, scoring: Variable): Variable {
    const z = this.combine(x, weight);
    // Scoring constant inputs directly spares the backward pass a second gradient of the size of z.
    const scores =
      isRecorded(weight) && !x.needsGradient
        ? this.arithmetic.linear(x, mm(scoring, weight))
        : this.arithmetic.linear(z, scoring);
    return this.aggregateByAttention(z, scores);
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

  /** Each edge's logit after the leaky ReLU, and its attention coefficient, as `[edges, heads]`. */
  protected attention(scores: Tensor): { logits: Tensor; coefficients: Tensor } {
    const into = this.graph.adjacency('into');
    const heads = scores.shape[1] / 2;
    const [source, target] = [0, heads].map((start) =>
      this.arithmetic.encode(slice(scores, 1, start, start + heads)),
    );
    const logits = sddmm(into, 'add', target, source, heads);
    assign(logits, lazy(logits).mul(negativeSlope).max(logits));
    return { logits, coefficients: edgeSoftmax(into, logits) };
  }

  /** The sum of each node's neighbours in `features`, weighted by its attention. */
  protected aggregateByAttention(features: Variable, scored: Variable): Variable {
    const { graph, arithmetic } = this;
    const along = (direction: Direction, x: Operand, weights: Operand) =>
      spmm(graph.adjacency(direction), arithmetic.encode(x), {
        weights: arithmetic.encode(weights),
        perHead: arithmetic.perHead,
      });
    return operation([features, scored], ({ value }, scores) => {
      const { logits, coefficients } = this.attention(scores.value);
      const [z, weights] = [arithmetic.hold(value), arithmetic.hold(coefficients)];
      return {
        value: along('into', z, weights),
        saved: [z, weights, logits, coefficients],
        backward(dy) {
          const [into, held] = [graph.adjacency('into'), arithmetic.hold(dy)];
          const dCoefficients = sddmm(
            into,
            'dot',
            arithmetic.encode(held),
            arithmetic.encode(z),
            coefficients.shape[1],
          );
          const dLogits = edgeSoftmax(into, coefficients, dCoefficients);
          assign(dLogits, lazy(logits).greater(0).select(1, negativeSlope).mul(dLogits));
          const dEdges = arithmetic.hold(dLogits);
          const sums = (['outOf', 'into'] as const).map((direction) =>
            spmm(graph.incidence(direction), arithmetic.encode(dEdges)),
          );
          return [along('outOf', held, weights), concat(sums, 1)];
        },
      };
    });
  }
}
