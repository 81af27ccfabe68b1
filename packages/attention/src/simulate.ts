// The format and accumulator ablations of SageAttention. No kernel multiplies 8-bit floats or sums in
// f16, so these round f32 values and multiply them in f32: they show accuracy, never speed.
import {
  arange,
  asF32,
  assign,
  cast,
  checkArguments,
  checkChoice,
  checkOptions,
  checkTensor,
  compute,
  type Expression,
  type FloatTensor,
  gather,
  keyTile,
  lazy,
  mm,
  paste,
  reduce,
  slice,
  type Tensor,
} from '@lowbit/core';
import { arrange, swapLayout } from './layout.ts';
import { groupsOf } from './methods.ts';
import { centered, positioned, scoreScale, toScaledHalves } from './operands.ts';
import { type AttentionOptions, checkSharedOptions, sharedOptionNames } from './options.ts';
import { lengthsOn, withoutPadding } from './padding.ts';

/** Rounds to a float with `digits` stored bits, whose normal numbers start at `2^leastExponent`. */
function roundToFloat(x: Expression, digits: number, leastExponent: number): Expression {
  // Veltkamp's splitting. Each step is stored, so that no compiler can cancel it against the next.
  const spread = lazy(compute(x.mul(2 ** (23 - digits) + 1)));
  const normal = spread.sub(compute(spread.sub(x)));
  const step = 2 ** (leastExponent - digits);
  return x
    .abs()
    .less(2 ** leastExponent)
    .select(x.div(step).round().mul(step), normal);
}

/** The largest value of each format, and its rounding. */
const formats = {
  int8: { limit: 127, round: (x: Expression) => x.round() },
  e4m3: { limit: 448, round: (x: Expression) => roundToFloat(x, 3, -6) },
  e5m2: { limit: 57_344, round: (x: Expression) => roundToFloat(x, 2, -14) },
};

type ByteFormat = keyof typeof formats;

/** Options of `simulateAttention`: those of `attention`, and the number formats to imitate. */
export interface SimulationOptions extends Omit<AttentionOptions, 'method'> {
  /** Of q and k. Default `int8`. */
  scoreFormat?: ByteFormat;
  /** Of the weights and v. Default `f16`. */
  valueFormat?: ByteFormat | 'f16';
  /** For f16 weights times v within one tile of 64 keys; tiles add up in f32. Default `f32`. */
  accumulator?: 'f32' | 'f16';
}

const optionNames = ['scoreFormat', 'valueFormat', 'accumulator', ...sharedOptionNames] as const;

/** A tensor core rounds its sum after this many products. */
const keysPerRounding = 16;
const leastScore = -3e38;

const roundToHalf = (x: Tensor) => cast(cast(x, 'f16'), 'f32');

export function roundToFormat(x: Expression, format: ByteFormat): Expression {
  return formats[format].round(lazy(compute(x)));
}

/** The largest magnitude in each run of `group` tokens: `[batch, heads, runs, 1]`. */
function largestInRuns(x: Tensor, group: number): Tensor {
  const perToken = reduce('max', lazy(x).abs(), [3]);
  if (group === 1) return perToken;
  const [batch, heads, tokens] = x.shape;
  const runs = Math.ceil(tokens / group);
  const padded = perToken.device.zeros([batch, heads, runs * group, 1]);
  paste(padded, perToken, 2, 0);
  return reduce('max', padded.reshape([batch, heads, runs, group]), [3]);
}

/** Divides each run of `group` tokens by a scale that makes its largest magnitude `limit`. */
function scaledToLimit(x: Tensor, group: number, limit: number) {
  const scales = compute(lazy(largestInRuns(x, group)).div(limit));
  const runs = Int32Array.from({ length: x.shape[2] }, (_, token) => token / group);
  const tokenScales =
    group === 1 ? scales : gather(scales, scales.device.tensor(runs, [runs.length], 'i32'), 2);
  return { scaled: lazy(x).mul(compute(lazy(tokenScales).inverseOrZero())), tokenScales };
}

function roundedRows(x: Tensor, group: number, format: ByteFormat): Tensor {
  const { scaled, tokenScales } = scaledToLimit(x, group, formats[format].limit);
  return compute(roundToFormat(scaled, format).mul(tokenScales));
}

function roundedValues(v: Tensor, format: ByteFormat | 'f16'): Tensor {
  if (format === 'f16') {
    const halves = toScaledHalves(v);
    return compute(lazy(halves.v).mul(halves.vScales));
  }
  const scales = compute(lazy(reduce('max', lazy(v).abs(), [2])).div(formats[format].limit));
  return compute(roundToFormat(lazy(v).mul(lazy(scales).inverseOrZero()), format).mul(scales));
}

function roundedWeights(weights: Tensor, format: ByteFormat | 'f16'): Tensor {
  if (format === 'f16') return roundToHalf(weights);
  const { limit } = formats[format];
  return compute(roundToFormat(lazy(weights).mul(limit), format).div(limit));
}

function sumInHalves(weights: Tensor, values: Tensor): Tensor {
  const keys = values.shape[2];
  let sums = values.device.zeros([1]);
  for (let start = 0; start < keys; start += keysPerRounding) {
    const end = Math.min(start + keysPerRounding, keys);
    const [left, right] = [slice(weights, 3, start, end), slice(values, 2, start, end)];
    sums = roundToHalf(compute(lazy(mm(left, right)).add(sums)));
  }
  return sums;
}

/** Attention as other number formats would compute it. By default it follows `sage-b`. */
export function simulateAttention(
  q: Tensor,
  k: Tensor,
  v: Tensor,
  options: SimulationOptions = {},
): FloatTensor {
  checkArguments('simulateAttention(q, k, v, options)', arguments, 4);
  checkOptions('simulateAttention', options, optionNames);
  checkSharedOptions(options);
  checkTensor('q', q);
  const { scoreFormat = 'int8', valueFormat = 'f16', accumulator = 'f32' } = options;
  const { causal = false, smoothKeys = true, granularity = 'block', layout, rope } = options;
  checkChoice('scoreFormat', scoreFormat, Object.keys(formats));
  checkChoice('valueFormat', valueFormat, [...Object.keys(formats), 'f16']);
  checkChoice('accumulator', accumulator, valueFormat === 'f16' ? ['f32', 'f16'] : ['f32']);
  const { device } = q;
  return device.scope(() => {
    const { sizes, ...inputs } = arrange({ q, k, v }, layout);
    const { batch, heads, kvHeads, queries, keys, dim, valueDim } = sizes;
    const { queryGroup, keyGroup } = groupsOf(granularity, sizes);
    const scale = scoreScale(dim, options.scale);
    const lengths = lengthsOn(device, options.keyLengths, sizes);
    const unpadded = (x: Tensor) => (lengths ? withoutPadding(x, lengths) : x);
    const rotatedKeys = unpadded(positioned('k', inputs.k, 0, rope));
    const rotatedQueries = positioned('q', inputs.q, keys - queries, rope);
    // The queries of all heads that share their keys are the rows of one matrix.
    const rows = [batch, kvHeads, (heads / kvHeads) * queries];
    const left = roundedRows(rotatedQueries, queryGroup, scoreFormat).reshape([...rows, dim]);
    const right = roundedRows(
      smoothKeys ? centered(rotatedKeys, lengths) : rotatedKeys,
      keyGroup,
      scoreFormat,
    );
    const values = roundedValues(unpadded(asF32(inputs.v, 'v')), valueFormat);
    const reach = device.tensor(
      Float32Array.from({ length: rows[2] }, (_, row) =>
        causal ? (row % queries) + keys - queries : keys,
      ),
      [rows[2], 1],
    );
    const lastSeen = lengths ? compute(lazy(lengths).sub(1).min(reach)) : reach;
    const total = device.zeros([...rows, 1]);
    const max = compute(lazy(total).add(leastScore));
    const sums = device.zeros([...rows, valueDim]);

    const visitTile = (start: number, end: number) => {
      const seen = lazy(arange(device, end - start))
        .add(start)
        .lessEqual(lastSeen);
      const products = mm(left, slice(right, 2, start, end), { transposeB: true });
      const scores = seen.select(lazy(products).mul(scale), leastScore);
      const newMax = compute(lazy(reduce('max', scores, [3])).max(max));
      const shrink = compute(lazy(max).sub(newMax).exp());
      const weights = compute(scores.sub(newMax).exp().mul(seen));
      const [rounded, tile] = [roundedWeights(weights, valueFormat), slice(values, 2, start, end)];
      const added = accumulator === 'f16' ? sumInHalves(rounded, tile) : mm(rounded, tile);
      assign(sums, lazy(sums).mulAdd(shrink, added));
      assign(total, lazy(total).mulAdd(shrink, reduce('sum', weights, [3])));
      assign(max, newMax);
    };
    for (let start = 0; start < keys; start += keyTile) {
      device.scope(() => visitTile(start, Math.min(start + keyTile, keys)));
    }
    const out = compute(lazy(sums).mul(lazy(total).inverseOrZero()));
    return swapLayout('out', out.reshape([batch, heads, queries, valueDim]), layout);
  });
}
