// Li et al.'s quantizer: a normalization, a code map and a rounding, each of which can be replaced.
import {
  badInput,
  checkChoice,
  checkInteger,
  checkOptions,
  compute,
  elementCount,
  type Expression,
  lazy,
  maxElements,
  type RandomSource,
  reduce,
  type Rounding,
  type Tensor,
  uniform,
} from '@lowbit/core';
import { checkNumbers } from '../checks.ts';
import { fingerprint, fromBlocks, inBlocks, indexType, lookUp } from './blocks.ts';
import type { Codec } from './codec.ts';

export interface ScalarCodecOptions {
  /** 2 to 256 ascending values, such as those of `codeMaps`. */
  map: ArrayLike<number>;
  /** What shares a scale. `rank1` takes the least of one maximum for each axis. Default blocks of 128. */
  per?: 'tensor' | 'rank1' | { block: number };
  /** Default `nearest`. */
  rounding?: Rounding;
}

const defaultBlock = 128;

/** How many of the ascending `bounds` are below each element, by a binary search. */
function countBelow(bounds: Float32Array, x: Tensor): Expression {
  const size = 2 ** Math.ceil(Math.log2(bounds.length + 1));
  const padded = new Float32Array(size).fill(3e38);
  padded.set(bounds);
  const table = x.device.tensor(padded);
  let count = x.device.zeros(x.shape);
  for (let step = size / 2; step >= 1; step /= 2) {
    const known = lazy(count);
    count = x.device.scope(() =>
      compute(
        lazy(lookUp(table, known.add(step - 1)))
          .less(x)
          .mulAdd(step, known),
      ),
    );
  }
  return lazy(count);
}

function roundToMap(map: Float32Array, x: Tensor, random?: RandomSource): Expression {
  if (!random)
    return countBelow(
      map.subarray(1).map((next, code) => (map[code] + next) / 2),
      x,
    );
  const lower = countBelow(map.subarray(1, -1), x);
  const table = x.device.tensor(map);
  const [low, high] = [lookUp(table, lower), lookUp(table, lower.add(1))];
  return lower.add(uniform(random).mul(lazy(high).sub(low)).less(lazy(x).sub(low)));
}

function leastOf(scales: Tensor[]): Expression {
  return scales.map(lazy).reduce((least, scale) => lazy(compute(least.min(scale))));
}

/** A codec for an optimizer's moments that stores each scaled element as an index into `map`. */
export function scalarCodec(options: ScalarCodecOptions): Codec {
  checkOptions('scalarCodec', options, ['map', 'per', 'rounding']);
  const { map, per = { block: defaultBlock }, rounding = 'nearest' } = options ?? {};
  checkNumbers('map', map);
  const values = Float32Array.from(map);
  checkInteger('the length of map', values.length, 2, 256);
  if (!values.every((value, i) => Number.isFinite(value) && value >= (values[i - 1] ?? value))) {
    throw badInput('map must be finite and ascending');
  }
  checkChoice('rounding', rounding, ['nearest', 'stochastic']);
  if (typeof per === 'object') {
    checkOptions('per', per, ['block']);
    checkInteger('block', per.block, 1, maxElements);
  } else checkChoice('per', per, ['tensor', 'rank1']);
  /** Undefined for a scale along each axis. */
  const blockFor = (shape: readonly number[]) => {
    if (per === 'rank1' && shape.length >= 2) return undefined;
    const wanted = per === 'tensor' ? Infinity : per === 'rank1' ? defaultBlock : per.block;
    return Math.min(wanted, elementCount(shape));
  };
  return {
    name: `${typeof per === 'object' ? `B${per.block}` : per}/${fingerprint(values)}`,
    encode(original, random) {
      const block = blockFor(original.shape);
      const x = block ? inBlocks(original, block) : original;
      const axes = [...x.shape.keys()];
      const scales = (block ? [0] : axes).map((kept) =>
        reduce(
          'max',
          lazy(x).abs(),
          axes.filter((axis) => axis !== kept),
        ),
      );
      const scale = leastOf(scales);
      const normalized = compute(scale.less(2 ** -126).select(0, lazy(x).div(scale)));
      const codes = roundToMap(values, normalized, rounding === 'stochastic' ? random : undefined);
      return {
        codes: compute(codes, indexType(values.length)),
        ...Object.fromEntries(scales.map((each, axis) => [`scales${axis}`, each])),
      };
    },
    decode({ codes, ...scales }, shape) {
      const entries = lookUp(codes.device.tensor(values), codes);
      return fromBlocks(leastOf(Object.values(scales)).mul(entries), shape);
    },
  };
}
