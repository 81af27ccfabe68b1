// The stages of one chunk, composed from general kernels, each in floats or in integers. Call them
// inside a scope. Heads come before tokens here, and the heads of a group are the rows of one matrix.
import {
  arange,
  compute,
  cumsum,
  type Expression,
  lazy,
  mm,
  permute,
  slice,
  type Tensor,
  type Value,
} from '@lowbit/core';
import type { PerScale, ScaleName } from './scales.ts';

/** Floats, or codes with their scales, which they only borrow. */
export interface Coded {
  values: Tensor;
  scales?: () => Tensor;
}

export interface Context {
  /** `[heads, 1, 1]`. */
  a: Tensor;
  skip: Tensor;
  /** `[groups, 1, 1]` or `[heads, headDim, 1]`. Only integer stages read them. */
  scales: PerScale<Tensor>;
  /** sB and sC again, as `[heads, 1, 1]`. */
  headScales: Record<'b' | 'c', Tensor>;
  /** Is shown what each scale stands for, before any rounding. */
  observe(name: ScaleName | 'runningState', value: Expression): void;
}

export interface Chunk {
  /** `[batch, heads, headDim, tokens]`. */
  x: Tensor;
  /** `[batch, heads, 1, tokens]`. */
  dt: Tensor;
  /** `[batch, groups, tokens, stateDim]`. */
  b: Tensor;
  c: Tensor;
}

export type Projections = Record<'b' | 'c', Tensor>;

export const saturateToInt8 = (scaled: Expression) => compute(scaled.clamp(-127, 127), 'i8');

export const decoded = ({ values, scales }: Coded) => lazy(values).mul(scales?.() ?? 1);

function coded(value: Value, scales: Tensor, integer: boolean): Coded {
  if (!integer) return { values: compute(value) };
  return { values: saturateToInt8(lazy(value).div(scales)), scales: () => scales };
}

/** `[batch, heads, headDim, k]` times its group's `[batch, groups, k, n]`, or that transposed. */
function timesGroup(left: Tensor, right: Tensor, transposeB: boolean): Tensor {
  const [batch, heads, headDim, depth] = left.shape;
  const groups = right.shape[1];
  const rows = left.reshape([batch, groups, (heads / groups) * headDim, depth]);
  const product = mm(rows, right, { result: left.dtype === 'f32' ? 'f32' : 'i32', transposeB });
  return product.reshape([batch, heads, headDim, product.shape[3]]);
}

/** 1 where the row's token sees the column's. */
export function causalMask({ device }: Tensor, tokens: number): Tensor {
  const columns = arange(device, tokens);
  return compute(lazy(columns).lessEqual(columns.reshape([tokens, 1])));
}

export function cutChunk(inputs: Chunk, start: number, end: number): Chunk {
  const [x, dt, b, c] = [inputs.x, inputs.dt, inputs.b, inputs.c].map((tensor) =>
    slice(tensor, 1, start, end),
  );
  return {
    x: permute(x, [0, 2, 3, 1]),
    dt: permute(dt.reshape([...dt.shape, 1]), [0, 2, 3, 1]),
    b: permute(b, [0, 2, 1, 3]),
    c: permute(c, [0, 2, 1, 3]),
  };
}

/** B and C for the integer stages. Each is quantized once, and never repeated for the heads. */
export function quantizeProjections(context: Context, chunk: Chunk): Projections {
  const codes = (name: 'b' | 'c') => saturateToInt8(lazy(chunk[name]).div(context.scales[name]));
  return { b: codes('b'), c: codes('c') };
}

/** The logarithm of the decay since the chunk began: at each token, and at the last. */
export function chunkCumsum({ a }: Context, { dt }: Chunk) {
  const running = cumsum(compute(lazy(dt).mul(a)));
  return { running, last: slice(running, 3, dt.shape[3] - 1, dt.shape[3]) };
}

export type Decay = ReturnType<typeof chunkCumsum>;

/** What the chunk adds to the state. The decay goes on X, so that B's codes serve every head. */
export function chunkState(context: Context, { x, dt }: Chunk, decay: Decay, b: Tensor): Coded {
  const { scales, headScales, observe } = context;
  const integer = b.dtype === 'i8';
  const weighted = lazy(x).mul(compute(lazy(decay.last).sub(decay.running).exp().mul(dt)));
  observe('x', weighted);
  const sums = lazy(timesGroup(coded(weighted, scales.x, integer).values, b, false));
  const added = integer ? sums.mul(scales.x).mul(headScales.b) : sums;
  observe('state', added);
  return coded(added, scales.state, integer);
}

/** The state before the first chunk: floats, or the i32 of the fixed-point recurrence. */
export function enterState({ scales }: Context, state: Tensor, integer: boolean): Coded {
  const start = coded(state, scales.state, integer);
  return integer ? { ...start, values: compute(start.values, 'i32') } : start;
}

/** The state as other stages see it: the recurrence alone keeps more than 8 bits. */
export function storedState({ values, scales }: Coded): Expression {
  return scales ? lazy(values).clamp(-127, 127).mul(scales()) : lazy(values);
}

export function statePassing(state: Coded, added: Coded, decay: Decay): Coded {
  const { values, scales } = state;
  const kept = lazy(decay.last).exp();
  if (!scales) return { values: compute(lazy(values).mulAdd(compute(kept), decoded(added))) };
  const gate = compute(kept.mul(128).round());
  const codes = added.scales ? added.values : saturateToInt8(lazy(added.values).div(scales()));
  // (state * gate + 64) >> 7, in two parts that f32 holds exactly.
  const high = lazy(values)
    .mul(1 / 128)
    .floor();
  const low = high
    .mulAdd(-128, values)
    .mulAdd(gate, 64)
    .mul(1 / 128)
    .floor();
  return { values: compute(high.mulAdd(gate, low).add(codes), 'i32'), scales };
}

/** The lower triangle of C times B: `[batch, groups, tokens, tokens]`. */
export function chunkBmm({ scales, observe }: Context, { b, c }: Projections): Coded {
  const integer = b.dtype === 'i8';
  const sums = lazy(mm(c, b, { result: integer ? 'i32' : 'f32', transposeB: true }));
  const unit = integer ? compute(lazy(scales.c).mul(scales.b)) : 1;
  const scores = sums.mul(unit).mul(causalMask(b, b.shape[2]));
  observe('cb', scores);
  return coded(scores, scales.cb, integer);
}

/** What the state that entered the chunk gives each token. */
export function chunkScan1(context: Context, state: Coded, decay: Decay, c: Tensor): Tensor {
  const { scales, headScales } = context;
  const integer = c.dtype === 'i8';
  const sums = lazy(timesGroup(coded(storedState(state), scales.state, integer).values, c, true));
  const carried = integer ? sums.mul(scales.state).mul(headScales.c) : sums;
  return compute(carried.mul(compute(lazy(decay.running).exp())));
}

/** Adds what the chunk's own tokens give, in floats, for `[batch, tokens, heads, headDim]`. */
export function chunkScan2(
  { skip }: Context,
  { x, dt }: Chunk,
  decay: Decay,
  scores: Coded,
  carried: Tensor,
): Tensor {
  const [batch, groups, tokens] = scores.values.shape;
  const heads = x.shape[1];
  const byGroup = (tensor: Tensor, rows: number, columns: number) =>
    tensor.reshape([
      batch,
      groups,
      tensor.length / (batch * groups * rows * columns),
      rows,
      columns,
    ]);
  // Above the diagonal the scores are 0, and the exponent must not overflow.
  const exponents = lazy(byGroup(decay.running, tokens, 1)).sub(byGroup(decay.running, 1, tokens));
  const weights = exponents
    .min(0)
    .exp()
    .mul(byGroup(dt, 1, tokens));
  const mixing = compute(weights.mul(byGroup(compute(decoded(scores)), tokens, tokens)));
  const inner = mm(x, mixing.reshape([batch, heads, tokens, tokens]), { transposeB: true });
  return permute(compute(lazy(x).mulAdd(skip, inner).add(carried)), [0, 3, 1, 2]);
}
