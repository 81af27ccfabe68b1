// The backward pass of the f32 scan, a chunk at a time on general kernels. With `u = dt x`, and `A`
// the running sum of the log decays `dt a`, `y[t]` sums `(c[t] · b[s]) exp(A[t] - A[s]) u[s]` over
// `s <= t`. Within a chunk, tensors are `[batch, heads, tokens, …]`.
import {
  assign,
  compute,
  cumsum,
  gather,
  lazy,
  mm,
  paste,
  permute,
  reduce,
  slice,
  type Tensor,
} from '@lowbit/core';
import { blockRanges } from '../feature-blocks.ts';
import type { ScanOperands } from './float-scan.ts';
import { causalMask } from './stages.ts';

/** One state is kept for each chunk, and a chunk's own products grow with its square. */
const chunkLength = 64;

type Range = readonly [start: number, end: number];

const swapAxes = (x: Tensor) => permute(x, [0, 2, 1, 3]);
const rowDots = (a: Tensor, b: Tensor) => reduce('sum', lazy(a).mul(b), [3]);
const [transposeA, transposeB] = [{ transposeA: true }, { transposeB: true }];

/** Cuts tensors `[batch, tokens, heads or groups, …]` to a range, with each group repeated for its heads. */
function cutter({ x: { device, shape } }: ScanOperands, [start, end]: Range) {
  const heads = shape[2];
  return (whole: Tensor) => {
    const [batch, , groups, size = 1] = whole.shape;
    const part = swapAxes(slice(whole, 1, start, end).reshape([batch, end - start, groups, size]));
    if (groups === heads) return part;
    const groupOfHead = new Int32Array(heads).map((_, head) => (head * groups) / heads);
    return gather(part, device.tensor(groupOfHead, [heads], 'i32'), 1);
  };
}

/** What a chunk writes to the state, and how that decays. */
function chunkOf(operands: ScanOperands, range: Range) {
  const [x, dt, b] = [operands.x, operands.dt, operands.b].map(cutter(operands, range));
  const [, heads, tokens] = x.shape;
  const sums = cumsum(compute(lazy(dt).mul(operands.a.reshape([heads, 1, 1]))), 2);
  const last = lazy(slice(sums, 2, tokens - 1, tokens));
  const u = compute(lazy(x).mul(dt));
  return { x, dt, b, u, sums, toEnd: compute(last.sub(sums).exp()), across: compute(last.exp()) };
}

function nextState(operands: ScanOperands, range: Range, state: Tensor): Tensor {
  const { b, u, toEnd, across } = chunkOf(operands, range);
  return compute(lazy(state).mulAdd(across, mm(compute(lazy(u).mul(toEnd)), b, transposeA)));
}

/**
 * `state` enters the chunk. `dState` is the gradient of the state that leaves it, and becomes that
 * of `state`.
 */
function chunkGradients(
  operands: ScanOperands,
  range: Range,
  dyWhole: Tensor,
  state: Tensor,
  dState: Tensor,
) {
  const { x, dt, b, u, sums, toEnd, across } = chunkOf(operands, range);
  const [c, dy] = [operands.c, dyWhole].map(cutter(operands, range));
  const [batch, heads, tokens] = x.shape;
  const causal = causalMask(x, tokens);
  // Above the diagonal the mask is 0, and the exponent must not overflow.
  const exponents = lazy(sums).sub(sums.reshape([batch, heads, 1, tokens]));
  const decay = lazy(compute(exponents.min(0).exp().mul(causal)));
  const dWeights = mm(dy, u, transposeB);
  const weights = compute(decay.mul(mm(c, b, transposeB)));
  const dScores = compute(decay.mul(dWeights));
  const dyAtStart = compute(lazy(dy).mul(compute(lazy(sums).exp())));

  const duLater = compute(lazy(mm(b, dState, transposeB)).mul(toEnd));
  const du = compute(lazy(mm(weights, dy, transposeA)).add(duLater));
  const dcEarlier = mm(dyAtStart, state);
  const dc = compute(lazy(mm(dScores, b)).add(dcEarlier));
  const db = compute(lazy(mm(u, dState)).mulAdd(toEnd, mm(dScores, c, transposeA)));

  // Token r's decay acts on each pair `s < r <= t`, either end of which may lie outside the chunk.
  // These are summed directly: a difference of running sums would cancel in heads that forget fast.
  const before = compute(lazy(1).sub(causal));
  const sumsBefore = (values: Tensor, rows: number) =>
    mm(values.reshape([batch * heads * rows, tokens]), before).reshape([
      batch,
      heads,
      rows,
      tokens,
    ]);
  const pairs = sumsBefore(compute(lazy(weights).mul(dWeights)), tokens);
  const readHere = reduce('sum', lazy(pairs).add(rowDots(dcEarlier, c)).mul(causal), [2]);
  const readLater = lazy(reduce('sum', lazy(state).mul(dState), [2, 3])).mulAdd(
    across,
    sumsBefore(rowDots(duLater, u), 1),
  );
  const dLogDecay = lazy(compute(readLater.add(readHere)).reshape(dt.shape));

  assign(dState, lazy(dState).mulAdd(across, mm(dyAtStart, c, transposeA)));
  return {
    x: compute(lazy(du).mul(dt)),
    dt: compute(dLogDecay.mulAdd(operands.a.reshape([heads, 1, 1]), rowDots(du, x))),
    a: reduce('sum', dLogDecay.mul(dt), [0, 2]).reshape([heads]),
    b: db,
    c: dc,
  };
}

/** The inverse of a cut, for gradients: it sums the heads of each group. */
function pasteChunk(whole: Tensor, part: Tensor, [start, end]: Range): void {
  const [[batch, heads, tokens, size], groups] = [part.shape, whole.shape[2]];
  const byGroup =
    groups === heads
      ? part
      : reduce('sum', part.reshape([batch, groups, heads / groups, tokens * size]), [2]);
  const values = swapAxes(byGroup.reshape([batch, groups, tokens, size]));
  paste(whole, values.reshape(whole.shape.with(1, end - start)), 1, start);
}

export function scanGradients(operands: ScanOperands, dy: Tensor): ScanOperands {
  const { device, shape } = operands.x;
  const [batch, tokens, heads, headDim] = shape;
  const stateShape = [batch, heads, headDim, operands.b.shape[3]];
  const ranges = blockRanges(tokens, chunkLength);
  return device.scope(() => {
    const states = [device.zeros(stateShape)];
    for (const [index, range] of ranges.slice(0, -1).entries())
      states.push(device.scope(() => nextState(operands, range, states[index])));
    const [x, dt, b, c] = [operands.x, operands.dt, operands.b, operands.c].map((like) =>
      device.empty(like.shape),
    );
    const gradients = { x, dt, b, c, a: device.zeros([heads]) };
    const dState = device.zeros(stateShape);
    for (const [index, range] of [...ranges.entries()].reverse()) {
      device.scope(() => {
        const parts = chunkGradients(operands, range, dy, states[index], dState);
        for (const name of ['x', 'dt', 'b', 'c'] as const)
          pasteChunk(gradients[name], parts[name], range);
        assign(gradients.a, lazy(gradients.a).add(parts.a));
      });
    }
    return gradients;
  });
}
