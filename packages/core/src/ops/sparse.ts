// Kernels over a graph in CSR form. Row `r` owns the edges `rowStarts[r]` to `rowStarts[r + 1] - 1`,
// and edge `e` comes from node `columns[e]`; both are i32. A valid `rowStarts` rises from 0 to
// `edges`. With any other, or an index out of range, the result is unspecified, but a kernel still
// ends and touches only its operands. Sums take an order that the graph alone fixes.
import { badInput, checkChoice, checkInteger } from '../errors.ts';
import { checkSizes, type Contract, reads, writes } from './contract.ts';
import { maxExactDepth } from './gemm.ts';

export const featureTypes = ['f32', 'i8', 'i4'] as const;
export const edgeWeightTypes = ['none', 'f32', 'i8', 'u8', 'i4', 'u4'] as const;

interface Graph {
  readonly rows: number;
  readonly edges: number;
  readonly heads: number;
}

interface NodeFeatures {
  /** The nodes that edges come from. */
  readonly sources: number;
  /** The features of each head. */
  readonly cols: number;
  readonly features: (typeof featureTypes)[number];
}

/**
 * f32 `y[b, r, h, :] = sum over the edges of r of weights[e, h] * x[b, columns[e], h, :]`. Features
 * and weights are both f32 or both integer codes. Codes are multiplied and summed as integers, in
 * chunks that cannot overflow.
 */
export interface SpmmSpec extends Graph, NodeFeatures {
  readonly op: 'spmm';
  readonly batch: number;
  /** `none` counts each edge as 1. */
  readonly weights: (typeof edgeWeightTypes)[number];
  /** Edge `e` takes the weights at i32 `edgeIds[e]`, as the reversed graph needs. */
  readonly edgeIds: boolean;
  /** Multiplies the sums by f32 `rowScales [rows]`, and by `colScales [heads * cols]`. */
  readonly rowScales: boolean;
  readonly colScales: boolean;
}

/**
 * One f32 `y[e, h]` for each edge of row `r` from node `u`, out of `a [rows, heads, cols]` and
 * `b [sources, heads, cols]`. Integer features come with one f32 `aScale` and `bScale`.
 *
 * - `dot`: `aScale bScale` times the sum of `a[r, h, :] b[u, h, :]`, exact for integers.
 * - `add`: `aScale a[r, h] + bScale b[u, h]`, with `cols` 1.
 */
export interface SddmmSpec extends Graph, NodeFeatures {
  readonly op: 'sddmm';
  readonly combine: 'dot' | 'add';
}

/**
 * On f32 `[edges, heads]`, within each row and head. `forward`: `y = softmax(x)`. `backward`: `x`
 * is that softmax and `dy` its gradient, and `y = x * (dy - sum(x * dy))`.
 */
export interface EdgeSoftmaxSpec extends Graph {
  readonly op: 'edge-softmax';
  readonly pass: 'forward' | 'backward';
}

function rowStarts({ rows, edges, heads }: Graph) {
  checkSizes({ rows, edges, heads });
  return { rowStarts: reads('i32', rows + 1) };
}

function adjacency(spec: Graph & NodeFeatures) {
  checkSizes({ sources: spec.sources, cols: spec.cols });
  checkChoice('the type of features', spec.features, featureTypes);
  return { ...rowStarts(spec), columns: reads('i32', spec.edges) };
}

export const spmmContract: Contract<SpmmSpec> = {
  operands(spec) {
    const { batch, rows, sources, edges, heads, cols, features, weights } = spec;
    checkSizes({ batch });
    checkChoice('the type of edge weights', weights, edgeWeightTypes);
    if (weights === 'none' ? spec.edgeIds : (weights === 'f32') !== (features === 'f32')) {
      throw badInput('edge ids need weights, and weights are f32 exactly when the features are');
    }
    return {
      ...adjacency(spec),
      x: reads(features, batch * sources * heads * cols),
      ...(weights !== 'none' && { weights: reads(weights, edges * heads) }),
      ...(spec.edgeIds && { edgeIds: reads('i32', edges) }),
      ...(spec.rowScales && { rowScales: reads('f32', rows) }),
      ...(spec.colScales && { colScales: reads('f32', heads * cols) }),
      y: writes('f32', batch * rows * heads * cols),
    };
  },
};

export const sddmmContract: Contract<SddmmSpec> = {
  operands(spec) {
    const { rows, sources, edges, heads, cols, features, combine } = spec;
    checkChoice('combine', combine, ['dot', 'add']);
    checkInteger(
      `the features of a head in ${combine}`,
      cols,
      1,
      combine === 'add' ? 1 : maxExactDepth,
    );
    return {
      ...adjacency(spec),
      a: reads(features, rows * heads * cols),
      b: reads(features, sources * heads * cols),
      ...(features !== 'f32' && { aScale: reads('f32', 1), bScale: reads('f32', 1) }),
      y: writes('f32', edges * heads),
    };
  },
};

export const edgeSoftmaxContract: Contract<EdgeSoftmaxSpec> = {
  operands(spec) {
    checkChoice('pass', spec.pass, ['forward', 'backward']);
    const length = spec.edges * spec.heads;
    return {
      ...rowStarts(spec),
      x: reads('f32', length),
      ...(spec.pass === 'backward' && { dy: reads('f32', length) }),
      y: writes('f32', length),
    };
  },
};
