// What turns the outputs of nodes into the outputs of links and graphs, and into losses.
import {
  badInput,
  checkArguments,
  checkInstance,
  checkInteger,
  checkNumber,
  checkTensor,
  compute,
  describeTensor,
  gather,
  lazy,
  maxElements,
  reduce,
  scatterAdd,
  type Tensor,
} from '@lowbit/core';
import { logistic, softplus } from '@lowbit/core/activations';
import { add, type Input, Module, operation, type Variable } from '@lowbit/nn';
import { variableOf } from '@lowbit/nn/variable';
import { checkRows } from './arguments.ts';
import { checkDeviceGraph, type DeviceGraph } from './device-graph.ts';
import { sddmm, spmm } from './sparse.ts';

/** `[pairs.edges, 1]`: the dot product of the embeddings at both ends of each edge of `pairs`. */
export function linkScores(embeddings: Input, pairs: DeviceGraph): Variable {
  checkArguments('linkScores(embeddings, pairs)', arguments, 2);
  checkDeviceGraph('pairs', pairs);
  checkRows('the embeddings', embeddings, pairs.nodes, 'nodes');
  return operation([embeddings], ({ value: z }) => ({
    value: sddmm(pairs.adjacency('into'), 'dot', z, z),
    saved: z,
    backward: (weights) => [
      lazy(spmm(pairs.adjacency('into'), z, { weights })).add(
        spmm(pairs.adjacency('outOf'), z, { weights }),
      ),
    ],
  }));
}

/** The logistic loss of telling the edges of `present` from those of `absent`, which weigh the same. */
export function linkLoss(embeddings: Input, present: DeviceGraph, absent: DeviceGraph): Variable {
  checkArguments('linkLoss(embeddings, present, absent)', arguments, 3);
  checkDeviceGraph('present', present);
  checkDeviceGraph('absent', absent);
  // Each side is a mean with a count of its own, by which microbatches are weighted.
  const [first, second] = [present, absent].map((pairs, side) =>
    operation([linkScores(embeddings, pairs)], ({ value }) => {
      const [sign, share] = [2 * side - 1, 0.5 / value.length];
      const signed = lazy(value).mul(sign);
      return {
        value: reduce('sum', softplus(signed).mul(share)).reshape([]),
        saved: signed,
        count: value.length,
        backward: (dy) => [
          logistic(signed)
            .mul(dy)
            .mul(sign * share),
        ],
      };
    }),
  );
  return add(first, second);
}

/** The mean of each graph's nodes, for graphs that lie side by side in one. `graphOf` is i32 `[nodes]`. */
export function meanOfGraphs(input: Input, graphOf: Tensor, graphs: number): Variable {
  checkArguments('meanOfGraphs(input, graphOf, graphs)', arguments, 3);
  checkTensor('graphOf', graphOf);
  if (graphOf.dtype !== 'i32')
    throw badInput(`graphOf must be i32, not ${describeTensor(graphOf)}`);
  checkRows('the input', input, graphOf.length, 'nodes');
  checkInteger('graphs', graphs, 1, maxElements);
  return operation([input], ({ value: x }) => {
    const ones = compute(
      lazy(graphOf.reshape([x.shape[0], 1]))
        .mul(0)
        .add(1),
    );
    const sizes = lazy(scatterAdd(ones, graphOf, graphs)).max(1);
    return {
      value: lazy(scatterAdd(x, graphOf, graphs)).div(sizes),
      saved: sizes,
      backward: (dy) => [gather(compute(lazy(dy).div(sizes)), graphOf)],
    };
  });
}

/** `loss`, with `strength` times each weight added to its gradient. Its value stays as it is. */
export function withL2(loss: Variable, model: Module, strength: number): Variable {
  checkArguments('withL2(loss, model, strength)', arguments, 3);
  checkInstance('model', model, Module, 'a Module');
  checkNumber('strength', strength, 0);
  if (strength === 0) return variableOf(loss);
  return operation([loss, ...model.parameters().values()], (value, ...weights) => ({
    value: value.lazy,
    backward: (dy) => [dy, ...weights.map((weight) => weight.lazy.mul(strength).mul(dy))],
  }));
}
