// The block quantizer of the polar paper, for any codebook in any number of dimensions.
import {
  arange,
  assign,
  badInput,
  checkChoice,
  checkInteger,
  checkOptions,
  compute,
  dequantize,
  lazy,
  maxElements,
  polarBlocksPerMaximum,
  polarTieMargin,
  quantize,
  reduce,
  type Scheme,
} from '@lowbit/core';
import { checkNumbers } from '../checks.ts';
import { fingerprint, fromBlocks, inBlocks, indexType, lookUp } from './blocks.ts';
import type { Codec } from './codec.ts';

export interface VectorCodecOptions {
  /** 2 to 256 points. So many neighbouring elements as each has coordinates share a code. */
  codebook: readonly (readonly number[])[];
  /** The elements that share a scale. Default 64. */
  block?: number;
  /** Default `l1`. */
  distance?: 'l1' | 'l2';
}

const scaleScheme: Scheme = {
  kind: 'table',
  bits: 8,
  table: 'dynamic-unsigned',
  per: { block: polarBlocksPerMaximum },
};

/**
 * A codec for an optimizer's moments that stores each short run of scaled elements as the index of
 * the nearest point in `codebook`.
 */
export function vectorCodec(options: VectorCodecOptions): Codec {
  checkOptions('vectorCodec', options, ['codebook', 'block', 'distance']);
  const { codebook, block = 64, distance = 'l1' } = options ?? {};
  if (!Array.isArray(codebook as unknown)) throw badInput('codebook must be a list of points');
  for (const point of codebook) checkNumbers('a codeword', point);
  checkInteger('the size of codebook', codebook.length, 2, 256);
  checkInteger('block', block, 1, maxElements);
  checkChoice('distance', distance, ['l1', 'l2']);
  const [size, dimension] = [codebook.length, codebook[0].length];
  const points = Float32Array.from(codebook.flatMap((point) => Array.from(point)));
  if (codebook.some((point) => point.length !== dimension) || !points.every(Number.isFinite)) {
    throw badInput(`every codeword must have ${dimension} finite coordinates`);
  }
  if (block % dimension !== 0)
    throw badInput(`a block of ${block} holds no whole number of ${dimension}-vectors`);
  return {
    name: `${dimension}D/B${block}/${fingerprint(points)}`,
    encode(original) {
      const { device } = original;
      const x = inBlocks(original, block).reshape([
        Math.ceil(original.length / block),
        block / dimension,
        1,
        dimension,
      ]);
      // Dividing by the largest element first keeps the squares from underflowing.
      const largest = lazy(reduce('max', lazy(x).abs(), [1, 3]));
      const squares = reduce('sum', largest.inverseOrZero().mul(x).square(), [3]);
      const longest = compute(
        lazy(reduce('max', squares, [1]))
          .sqrt()
          .mul(largest),
      );
      const offsets = lazy(longest)
        .inverseOrZero()
        .mul(x)
        .sub(device.tensor(points, [size, dimension]));
      const distances = reduce('sum', distance === 'l1' ? offsets.abs() : offsets.square(), [3]);
      const near = lazy(distances).lessEqual(
        lazy(reduce('min', distances, [2])).add(polarTieMargin),
      );
      const codes = reduce(
        'min',
        near.select(arange(device, size).reshape([size, 1]), size - 1),
        [2],
      );
      const { codes: scales, scales: maxima } = quantize(
        longest.reshape([x.shape[0], 1, 1]),
        scaleScheme,
      );
      assign(scales, lazy(longest.reshape(scales.shape)).greater(0).max(scales));
      return {
        codes: compute(codes.reshape(x.shape.slice(0, 2)), indexType(size)),
        scales,
        maxima,
      };
    },
    decode({ codes, scales, maxima }, shape) {
      const codewords = lookUp(codes.device.tensor(points, [size, dimension]), codes);
      return fromBlocks(
        lazy(codewords).mul(dequantize({ scheme: scaleScheme, codes: scales, scales: maxima })),
        shape,
      );
    },
  };
}
