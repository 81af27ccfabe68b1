// The sparse kernels, on f32 tensors or on codes. Nodes and edges are rows, with their heads side by side.
import {
  assign,
  badInput,
  bitsOf,
  checkArguments,
  checkChoice,
  checkFlag,
  checkInteger,
  checkOptions,
  checkTensor,
  concat,
  describeArgument,
  describeTensor,
  type FloatTensor,
  gather,
  isRecord,
  lazy,
  type QuantizedTensor,
  slice,
  type SpmmSpec,
  Tensor,
} from '@lowbit/core';
import { checkCodes, checkRows } from './arguments.ts';
import type { Adjacency } from './device-graph.ts';

/** Codes are symmetric, with one scale. */
export type Operand = Tensor | QuantizedTensor;

function checkAdjacency(adjacency: Adjacency): void {
  if (
    isRecord(adjacency) &&
    adjacency.rowStarts instanceof Tensor &&
    adjacency.columns instanceof Tensor
  )
    return;
  throw badInput(
    `the first argument must be what a DeviceGraph's adjacency('into') gives, not ${describeArgument(adjacency)}`,
  );
}

/** The kernels would take zeros or another row for a node that `x` lacks. */
function checkSources({ sources = 0 }: Adjacency, x: Tensor): void {
  if (x.shape[0] < sources)
    throw badInput(`edges come from row ${sources - 1}, but the features are ${describeTensor(x)}`);
}

function partsOf(operand: Operand): { data: Tensor; scale?: Tensor } {
  if (!(operand instanceof Tensor)) checkCodes('an operand that is no tensor', operand);
  const data = operand instanceof Tensor ? operand : operand.codes;
  if (data.shape.length !== 2) throw badInput(`expected a matrix, not ${describeTensor(data)}`);
  if (operand instanceof Tensor) return { data };
  if (operand.scheme.kind !== 'symmetric' || operand.scheme.per !== 'tensor') {
    throw badInput('a sparse product takes symmetric codes with one scale for the tensor');
  }
  return { data, scale: operand.scales };
}

/**
 * Weights, and the ids that a product must find them by. One word for each edge is put in order
 * first: alone, such a table mostly stays in the cache, but beside the features it does not.
 */
function inEdgeOrder(
  weights: Tensor,
  { edgeIds }: Adjacency,
): { weights: Tensor; edgeIds?: Tensor } {
  const { dtype, shape } = weights;
  // Too few or too many weights are left for the kernel to refuse.
  if (edgeIds?.length !== shape[0] || shape[1] * bitsOf(dtype) !== 32) return { weights, edgeIds };
  const words = gather(weights.view(0, 'i32', [shape[0]]), edgeIds);
  return { weights: words.view(0, dtype, [edgeIds.length, shape[1]]) };
}

/** Options of `spmm`. */
export interface SpmmOptions {
  /** `[edges, heads]`. By default each edge counts as 1. */
  weights?: Operand;
  rowScales?: Tensor;
  colScales?: Tensor;
  /** Runs a kernel for each head, with the same result. */
  perHead?: boolean;
}

/** Each row's weighted sum of the rows of `x` that its edges come from. */
export function spmm(adjacency: Adjacency, x: Operand, options: SpmmOptions = {}): FloatTensor {
  checkArguments('spmm(adjacency, x, options)', arguments, 3);
  checkAdjacency(adjacency);
  checkOptions('spmm', options, ['weights', 'rowScales', 'colScales', 'perHead']);
  checkFlag('perHead', options.perHead ?? false);
  if (options.rowScales !== undefined) checkTensor('rowScales', options.rowScales);
  if (options.colScales !== undefined) checkTensor('colScales', options.colScales);
  const { rowStarts, columns } = adjacency;
  const { data, scale } = partsOf(x);
  checkSources(adjacency, data);
  const { data: weights, scale: weightScale } =
    options.weights === undefined ? {} : partsOf(options.weights);
  const {
    device,
    shape: [sources, width],
  } = data;
  const heads = weights?.shape[1] ?? 1;
  const [rows, cols] = [rowStarts.length - 1, width / heads];
  if (!Number.isInteger(cols))
    throw badInput(`${heads} heads cannot share ${width} features evenly`);
  const { rowScales } = options;

  function product(x: Tensor, given?: Tensor, colScales?: Tensor): Tensor {
    const { weights, edgeIds } = given ? inEdgeOrder(given, adjacency) : {};
    const y = device.empty([rows, x.shape[1]]);
    const spec = {
      op: 'spmm',
      ...{ batch: 1, rows, sources, edges: columns.length, heads: x.shape[1] / cols, cols },
      ...{ features: x.dtype, weights: weights?.dtype ?? 'none' },
      ...{ edgeIds: !!edgeIds, rowScales: !!rowScales, colScales: !!colScales },
    } as SpmmSpec;
    device.run(spec, { rowStarts, columns, x, weights, edgeIds, rowScales, colScales, y });
    return y;
  }

  return device.scope(() => {
    let { colScales } = options;
    if (scale || weightScale) {
      const factor = lazy(scale ?? 1)
        .mul(weightScale ?? 1)
        .mul(colScales ?? 1);
      assign((colScales = device.empty([width])), factor);
    }
    if (!options.perHead || !weights || heads === 1) return product(data, weights, colScales);
    const parts = Array.from({ length: heads }, (_, head) => {
      const cut = (whole: Tensor) => slice(whole, -1, head * cols, (head + 1) * cols);
      return device.scope(() =>
        product(cut(data), slice(weights, 1, head, head + 1), colScales && cut(colScales)),
      );
    });
    return concat(parts, 1);
  });
}

/** `[edges, heads]`: the dot product or the sum of `own` at an edge's row and `other` at its source. */
export function sddmm(
  adjacency: Adjacency,
  combine: 'dot' | 'add',
  own: Operand,
  other: Operand,
  heads = 1,
): FloatTensor {
  checkArguments('sddmm(adjacency, combine, own, other, heads)', arguments, 5);
  checkAdjacency(adjacency);
  checkChoice('combine', combine, ['dot', 'add']);
  const { rowStarts, columns } = adjacency;
  const [{ data: a, scale: aScale }, { data: b, scale: bScale }] = [own, other].map(partsOf);
  const [sources, width] = b.shape;
  checkSources(adjacency, b);
  checkInteger('heads', heads, 1, width);
  if (width % heads !== 0) throw badInput(`${heads} heads cannot share ${width} features evenly`);
  const sizes = {
    rows: rowStarts.length - 1,
    edges: columns.length,
    sources,
    heads,
    cols: width / heads,
  };
  const features = b.dtype as SpmmSpec['features'];
  return b.device.scope(() => {
    const y = b.device.empty([columns.length, heads]);
    b.device.run(
      { op: 'sddmm', ...sizes, features, combine },
      { rowStarts, columns, a, b, aScale, bScale, y },
    );
    return y;
  });
}

/** The softmax of `x [edges, heads]` within each row. Given `dy`, `x` is that softmax: its gradient. */
export function edgeSoftmax(adjacency: Adjacency, x: Tensor, dy?: Tensor): FloatTensor {
  checkArguments('edgeSoftmax(adjacency, x, dy)', arguments, 3);
  checkAdjacency(adjacency);
  const { rowStarts, columns } = adjacency;
  checkTensor('x', x);
  checkRows('x', x, columns.length, 'edges');
  if (dy !== undefined) checkTensor('dy', dy);
  const [edges, heads] = x.shape;
  const pass = dy ? 'backward' : 'forward';
  return x.device.scope(() => {
    const y = x.device.empty(x.shape);
    x.device.run(
      { op: 'edge-softmax', rows: rowStarts.length - 1, edges, heads, pass },
      { rowStarts, x, dy, y },
    );
    return y;
  });
}
