// The decompositions of f32 attention. They take the keys a tile at a time, so their temporaries
// grow with the queries alone.
import type { Scalars } from '../driver.ts';
import type { Expression } from '../expression/expression.ts';
import type { Tensor } from '../tensor.ts';
import type { AttentionSizes } from './attention.ts';
import type { Toolkit } from './fused.ts';
import type { GemmOperand, GemmSpec } from './gemm.ts';
import type { PasteAtSpec } from './rearrange.ts';

type Operands = Readonly<Record<string, Tensor>>;
type Problem = AttentionSizes & { causal: boolean; keyCapacity?: number };

const tileKeys = 128;

/** Finite, as WebGPU needs. */
const leastScore = -3e38;

interface KeyTile {
  start: number;
  count: number;
  /** `[batch, kvHeads, count, dim]`, with zeros for padding. */
  k: Tensor;
  v: Tensor;
  /** Both `[batch, heads, queries, count]`. */
  scores: Tensor;
  seen: Expression;
}

/** Products for each K/V head, whose rows are the queries of all the heads that share it. */
function productsOf({ batch, heads, kvHeads, queries }: Problem, { run, empty }: Toolkit) {
  const rows = (heads / kvHeads) * queries;
  const side = (transposed: boolean): GemmOperand => {
    const layout = transposed ? 'transposed' : 'rows';
    return { dtype: 'f32', layout, scales: 'none', offsets: false };
  };
  const gemm = (a: Tensor, b: Tensor, c: Tensor, sizes: number[], transposed: boolean[]) => {
    const [m, n, k] = sizes;
    const sides = { a: side(transposed[0]), b: side(transposed[1]) };
    const spec: GemmSpec = { op: 'gemm', batch: batch * kvHeads, m, n, k, ...sides, result: 'f32' };
    run(spec, { a, b, c });
    return c;
  };
  const perQuery = (cols: number) => empty([batch, heads, queries, cols]);
  return {
    /** `x · tileᵀ`. */
    overChannels(x: Tensor, tile: Tensor): Tensor {
      const [, , count, dim] = tile.shape;
      return gemm(x, tile, perQuery(count), [rows, count, dim], [false, false]);
    },
    /** `weights · tile`. */
    overKeys(weights: Tensor, tile: Tensor): Tensor {
      const [, , count, dim] = tile.shape;
      return gemm(weights, tile, perQuery(dim), [rows, dim, count], [false, true]);
    },
    /** `weightsᵀ · x`, in the shape of `tile`. */
    overQueries(weights: Tensor, x: Tensor, tile: Tensor): Tensor {
      const [, , count, dim] = tile.shape;
      return gemm(weights, x, empty(tile.shape), [count, dim, rows], [true, true]);
    },
  };
}

/** Gives the number of keys that each query sees, which may be below zero. */
function forEachTile(
  problem: Problem,
  operands: Operands,
  scale: number,
  toolkit: Toolkit,
  visit: (tile: KeyTile) => void,
): Expression {
  const { batch, kvHeads, queries, keys, causal, keyCapacity = keys } = problem;
  const { assign, compute, empty, indices, lazy, run, scope } = toolkit;
  const lengths = lazy(operands.keyLengths?.reshape([batch, 1, 1, 1]) ?? keys);
  const reach = indices(queries, (query) => (causal ? query + 1 + keys - queries : keys));
  const visible = lazy(compute(lengths.min(reach.reshape([queries, 1]))));
  const visitFrom = (start: number, count: number) => {
    const places = indices(count, (index) => start + index);
    const tileOf = (x: Tensor, cols: number) => {
      const y = empty([batch, kvHeads, count, cols]);
      const sizes = { outer: batch * kvHeads, rows: keyCapacity, cols, count };
      const spec = { op: 'gather', dtype: 'f32', ...sizes };
      run(spec, { x, indices: places, y });
      if (operands.keyLengths) assign(y, lengths.greater(places.reshape([count, 1])).select(y, 0));
      return y;
    };
    const [k, v] = [tileOf(operands.k, problem.dim), tileOf(operands.v, problem.valueDim)];
    const scores = productsOf(problem, toolkit).overChannels(operands.q, k);
    const seen = visible.greater(places);
    assign(scores, seen.select(lazy(scores).mul(scale), leastScore));
    visit({ start, count, k, v, scores, seen });
  };
  for (let start = 0; start < keys; start += tileKeys) {
    scope(() => visitFrom(start, Math.min(tileKeys, keys - start)));
  }
  return visible;
}

export function forwardByTiles(
  problem: Problem,
  operands: Operands,
  { scale }: Scalars,
  toolkit: Toolkit,
): void {
  const { assign, compute, empty, lazy, reduce } = toolkit;
  const rows = [problem.batch, problem.heads, problem.queries];
  const out = operands.out.reshape([...rows, problem.valueDim]);
  const [max, total] = [empty([...rows, 1]), empty([...rows, 1])];
  assign(max, leastScore);
  const visible = forEachTile(problem, operands, scale, toolkit, ({ start, v, scores, seen }) => {
    const newMax = compute(lazy(reduce('max', scores, [3])).max(max));
    const shrink = compute(lazy(max).sub(newMax).exp());
    const add = (sums: Tensor, part: Tensor) =>
      assign(sums, start === 0 ? part : lazy(sums).mulAdd(shrink, part));
    assign(scores, seen.select(lazy(scores).sub(newMax).exp(), 0));
    add(out, productsOf(problem, toolkit).overKeys(scores, v));
    add(total, reduce('sum', scores, [3]));
    assign(max, newMax);
  });
  const seesKeys = visible.greater(0);
  assign(out, seesKeys.select(lazy(out).div(total), 0));
  if (!operands.logSumExp) return;
  assign(operands.logSumExp.reshape(max.shape), seesKeys.select(lazy(total).log().add(max), 0));
}

export function backwardByTiles(
  problem: Problem,
  operands: Operands,
  { scale }: Scalars,
  toolkit: Toolkit,
): void {
  const { assign, lazy, reduce, run } = toolkit;
  const { batch, heads, kvHeads, queries, keys } = problem;
  const [q, dq, out, dout, logSumExp] = ['q', 'dq', 'out', 'dout', 'logSumExp'].map((name) =>
    operands[name].reshape([
      batch,
      heads,
      queries,
      operands[name].length / (batch * heads * queries),
    ]),
  );
  const along = reduce('sum', lazy(out).mul(dout), [3]);
  const { overChannels, overKeys, overQueries } = productsOf(problem, toolkit);
  forEachTile(problem, operands, scale, toolkit, ({ start, count, k, v, scores, seen }) => {
    const paste = (y: Tensor, x: Tensor) => {
      const [outer, dim] = [batch * kvHeads, x.shape[3]];
      const sizes = { outer, length: count * dim, targetLength: keys * dim };
      const spec: PasteAtSpec = { op: 'paste-at', dtype: 'f32', ...sizes };
      run(spec, { x, y }, { offset: start * dim });
    };
    assign(scores, seen.select(lazy(scores).sub(logSumExp).min(0).exp(), 0));
    paste(operands.dv, overQueries(scores, dout, v));
    assign(scores, lazy(overChannels(dout, v)).sub(along).mul(scores).mul(scale));
    paste(operands.dk, overQueries(scores, q, k));
    const part = overKeys(scores, k);
    assign(dq, start === 0 ? part : lazy(dq).add(part));
  });
}
