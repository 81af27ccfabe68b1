// BHQ's transform S: block diagonal, each block a reflection times a scaling. It is never formed.
import {
  arange,
  assign,
  compute,
  computeAll,
  cumsum,
  gather,
  lazy,
  reduce,
  reduceAll,
  scatterAdd,
  sortDescending,
  type Tensor,
  type Value,
} from '@lowbit/core';
import { filled } from '../codes.ts';
import { countsUpTo } from '../sampling.ts';

/** For each row, as `[rows, 1]`. Within a group, `S = (I - dual * transpose(normal)) * diag(gain)`. */
export interface Blocks {
  /** i32. At most half the rows lead a group. */
  group: Tensor;
  gain: Tensor;
  normal: Tensor;
  dual: Tensor;
}

/** Splits rows, sorted by falling range, into leaders and each leader's share of the rest. */
function groupsOf(ranges: Tensor) {
  const { device, length: rows } = ranges;
  const place = lazy(arange(device, rows));
  const count = place.add(1);
  const sums = lazy(cumsum(ranges));
  const qualifies = lazy(rows).sub(count).mul(ranges).less(sums).select(0, count);
  const leaders = lazy(reduce('max', qualifies.clamp(1, Math.floor(rows / 2))));
  const leads = place.less(leaders);
  const followers = lazy(rows).sub(leaders);
  const share = sums.mul(lazy(reduce('max', leads.mul(sums))).inverseOrZero());
  const ends = compute(count.less(leaders).select(share.mulAdd(followers, 0.5).floor(), followers));
  const endsPassed = countsUpTo(ends.reshape([1, rows]), rows).reshape([rows]);
  const followed = gather(endsPassed, compute(place.sub(leaders), 'i32'));
  const group = compute(leads.select(place, followed), 'i32');
  const size = scatterAdd(filled(device, [rows], 1), group, rows);
  const firstFollower = compute(leaders.add(ends).sub(size).add(1), 'i32');
  return { group, size, leads: compute(leads), followerRange: gather(ranges, firstFollower) };
}

/** The gain of a group's followers, which evens out the ranges after the reflection. */
function followerGain(size: Tensor, leaderRange: Tensor, followerRange: Tensor): Tensor {
  const n = lazy(size);
  const root = n.sqrt();
  const t = lazy(1).div(n.sub(root));
  const general = lazy(1).div(root).max(t).max(lazy(1).sub(t));
  const largestEntry = n.equal(2).select(Math.SQRT1_2, general);
  const ratio = lazy(leaderRange)
    .div(followerRange)
    .min(2 ** 24);
  const cube = ratio.mul(n.sub(1)).div(largestEntry.mul(root));
  return compute(n.greater(1).select(cube.log().div(3).exp(), 1));
}

/** The transform for a gradient of two or more rows. */
export function householderBlocks(gradient: Tensor): Blocks {
  const rows = gradient.shape[0];
  const [high, low] = reduceAll(
    [
      ['max', gradient],
      ['min', gradient],
    ],
    [1],
  );
  const unsorted = compute(lazy(high).sub(low)).reshape([rows]);
  const order = sortDescending(unsorted);
  const ranges = gather(unsorted, order);
  const { group, size, leads, followerRange } = groupsOf(ranges);
  // Constant rows decode exactly, so their groups are left as they are.
  assign(size, lazy(ranges).greater(0).select(size, 1));
  const floored = compute(
    lazy(followerRange)
      .max(lazy(ranges).mul(2 ** -24))
      .max(2 ** -126),
  );
  const gain = gather(followerGain(compute(lazy(size).max(1)), ranges, floored), group);
  const n = lazy(gather(size, group));
  const entry = lazy(1).div(n.sqrt());
  const normal = entry.sub(leads);
  const sorted = computeAll([
    [group, 'f32'],
    [lazy(leads).select(1, gain), 'f32'],
  ]);
  const reflection = computeAll([
    [normal, 'f32'],
    [n.greater(1).select(normal.div(lazy(1).sub(entry)), 0), 'f32'],
  ]);
  const [groups, gains, normals, duals] = [...sorted, ...reflection].map((values) =>
    scatterAdd(values, order, rows).reshape([rows, 1]),
  );
  return { group: compute(groups, 'i32'), gain: gains, normal: normals, dual: duals };
}

/** `after * reflection * before * matrix`. */
function reflect(matrix: Tensor, { group, normal, dual }: Blocks, before: Value, after: Value) {
  return matrix.device.scope(() => {
    const weighted = compute(lazy(matrix).mul(compute(lazy(normal).mul(before))));
    const sums = scatterAdd(weighted, group, Math.floor(group.length / 2));
    weighted.dispose();
    const result = gather(sums, group);
    const own = filled(matrix.device, dual.shape, lazy(before).mul(after));
    const shared = compute(lazy(dual).mul(after).mul(-1));
    assign(result, lazy(result).mulAdd(shared, lazy(matrix).mul(own)));
    return result;
  });
}

/** `S * matrix`. */
export function mix(matrix: Tensor, blocks: Blocks): Tensor {
  return reflect(matrix, blocks, blocks.gain, 1);
}

/** `inverse(S) * matrix`. */
export function unmix(matrix: Tensor, blocks: Blocks): Tensor {
  return reflect(matrix, blocks, 1, lazy(1).div(blocks.gain));
}
