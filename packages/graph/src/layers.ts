// Each layer is written once against an engine, which computes in f32, by TANGO or by TopGQ.
import { arange, compute, lazy } from '@lowbit/core';
import {
  add,
  type Initializer,
  mul,
  operation,
  type Parameter,
  reshape,
  rmsNorm,
  type Variable,
} from '@lowbit/nn';
import type { Engine } from './engine.ts';

export interface LayerSizes {
  inputs: number;
  outputs: number;
  heads: number;
}

interface LayerKind {
  weights(init: Initializer, sizes: LayerSizes): Parameter[];
  /** `activate` is for a layer that has hidden features of its own. */
  apply(
    engine: Engine,
    x: Variable,
    weights: readonly Parameter[],
    activate: (hidden: Variable) => Variable,
  ): Variable;
}

function glorot(init: Initializer, outputs: number, inputs: number): Parameter {
  return init.normal([outputs, inputs], Math.sqrt(2 / (inputs + outputs)));
}

// nn's `relu` and `add` store their results. These stay lazy, and so run inside the dropout or the
// quantizer that reads them, which saves a pass over all nodes' features.

export function lazyRelu(input: Variable): Variable {
  return operation([input], ({ lazy: x }) => ({
    value: x.max(0),
    saved: x,
    backward: (dy) => [x.greater(0).mul(dy)],
  }));
}

export function lazyAdd(input: Variable, bias: Variable): Variable {
  return operation([input, bias], (x, b) => ({
    value: x.lazy.add(b.lazy),
    backward: (dy) => [dy, dy],
  }));
}

/** RMSNorm without a gain. The epsilon is small, as sums of normalized features are. */
export function unitRows(x: Variable): Variable {
  const ones = compute(lazy(x.device.zeros([x.shape[1]])).add(1));
  return rmsNorm(x, ones, { eps: 1e-7 });
}

/** `[2, heads, 1, cols]` as a matrix in which each head's vectors see only that head's features. */
function blockDiagonal(vectors: Variable): Variable {
  const [, heads, , cols] = vectors.shape;
  const head = arange(vectors.device, heads);
  const same = compute(lazy(head.reshape([heads, 1, 1])).equal(head.reshape([heads, 1])));
  return reshape(mul(vectors, same), [2 * heads, heads * cols]);
}

export const layerKinds = {
  gcn: {
    weights: (init, { inputs, outputs }) => [glorot(init, outputs, inputs)],
    apply: (engine, x, [weight]) => engine.convolve(x, weight, 'gcn'),
  },
  gat: {
    weights: (init, { inputs, outputs, heads }) => [
      glorot(init, outputs, inputs),
      init.normal([2, heads, 1, outputs / heads], Math.sqrt(heads / outputs)),
    ],
    apply: (engine, x, [weight, vectors]) => engine.attend(x, weight, blockDiagonal(vectors)),
  },
  sage: {
    weights: (init, { inputs, outputs }) => [
      glorot(init, outputs, inputs),
      glorot(init, outputs, inputs),
    ],
    apply: (engine, x, [neighbours, own]) =>
      add(engine.convolve(x, neighbours, 'mean'), engine.combine(x, own)),
  },
  gin: {
    weights(init, { inputs, outputs }) {
      const inner = Math.max(outputs, Math.min(inputs, 64));
      return [glorot(init, inner, inputs), glorot(init, outputs, inner)];
    },
    apply: (engine, x, [first, second], activate) =>
      engine.combine(activate(engine.convolve(x, first, 'sum')), second),
  },
} satisfies Record<string, LayerKind>;

/** The layers of a `GraphNetwork`: GCN, GAT, GraphSAGE or GIN. */
export type NetworkKind = keyof typeof layerKinds;
