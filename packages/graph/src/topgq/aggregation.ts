// The integer sparse product. A scale of each source node moves from the features into the edge
// weights, so that none is left on the summed axis.
import {
  assign,
  compute,
  type Expression,
  lazy,
  mm,
  type QuantizedTensor,
  type Tensor,
} from '@lowbit/core';
import { largestCode } from '@lowbit/fqt/codes';
import type { DeviceGraph } from '../device-graph.ts';
import { edgeSoftmax, sddmm, spmm } from '../sparse.ts';
import { forEachSlab } from './slabs.ts';

export type Bits = 4 | 8;

/** Unsigned `codes [edges, heads]`, and `scales [nodes, heads]` of the rows. */
export interface EdgeCodes {
  readonly codes: Tensor;
  readonly scales: Tensor;
}

/** A softmax of logarithms this much magnified picks out the largest. */
const sharpness = 2 ** 20;

/** Quantizes `weights [edges, heads]`, which are not negative, by the largest of each row. */
export function quantizeEdges(graph: DeviceGraph, weights: Tensor, bits: Bits): EdgeCodes {
  const [into, top] = [graph.adjacency('into'), 2 ** bits - 1];
  return graph.device.scope(() => {
    const picked = edgeSoftmax(into, compute(lazy(weights).max(1e-37).log().mul(sharpness)));
    assign(picked, lazy(picked).mul(weights));
    const largest = spmm(graph.incidence('into'), picked);
    const atEdges = sddmm(
      into,
      'add',
      largest,
      graph.device.zeros(largest.shape),
      weights.shape[1],
    );
    return {
      codes: compute(lazy(weights).mul(top).div(lazy(atEdges).max(1e-37)), `u${bits}`),
      scales: compute(lazy(largest).div(top)),
    };
  });
}

export const inverseOf = (scales: Tensor) => compute(lazy(scales).inverseOrZero());

/** `z` in units of its steps, as whole numbers will be made of it. */
export function inSteps(z: Expression, steps: Tensor, bits: Bits, nodeScales?: Tensor): Expression {
  const even = nodeScales ? z.mul(inverseOf(nodeScales)) : z;
  return even.mul(inverseOf(steps)).clamp(-largestCode(bits), largestCode(bits));
}

const perRow = (x: QuantizedTensor): QuantizedTensor => ({
  ...x,
  scheme: { ...x.scheme, per: 'row' },
});

/**
 * The codes of {@link inSteps} for `z = x weightᵀ`. Both divisions go into the scales of the product,
 * and its floats never leave the cache.
 */
export function combineInSteps(
  x: QuantizedTensor,
  weight: QuantizedTensor,
  steps: Tensor,
  bits: Bits,
  nodeScales?: Tensor,
): Tensor {
  const { device, shape } = x.codes;
  const byNode = nodeScales
    ? inverseOf(nodeScales)
    : compute(lazy(device.zeros([shape[0], 1])).add(1));
  const [scales, offsets] = [x.scales, x.offsets].map(
    (part) => part && compute(lazy(byNode).mul(part.reshape([part.length, 1]))),
  );
  const byColumn = lazy(weight.scales.reshape([weight.scales.length])).mul(inverseOf(steps));
  const right = { ...perRow(weight), scales: compute(byColumn) };
  const codes = device.empty([shape[0], steps.length], `i${bits}`);
  forEachSlab(codes, (slabOf) => {
    const left = {
      ...perRow(x),
      codes: slabOf(x.codes),
      scales: slabOf(scales as Tensor),
      offsets: offsets && slabOf(offsets),
    };
    assign(
      slabOf(codes),
      lazy(mm(left, right, { transposeB: true })).clamp(-largestCode(bits), largestCode(bits)),
    );
  });
  return codes;
}

export function aggregateCodes(
  graph: DeviceGraph,
  edges: EdgeCodes,
  codes: Tensor,
  steps: Tensor,
): Tensor {
  const [nodes, heads] = edges.scales.shape;
  const rowScales = heads === 1 ? edges.scales : undefined;
  const y = spmm(graph.adjacency('into'), codes, {
    weights: edges.codes,
    rowScales,
    colScales: steps,
  });
  if (heads > 1) {
    const byHead = y.reshape([nodes, heads, y.shape[1] / heads]);
    assign(byHead, lazy(byHead).mul(edges.scales.reshape([nodes, heads, 1])));
  }
  return y;
}
