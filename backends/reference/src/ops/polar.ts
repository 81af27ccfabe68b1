import {
  codeTable,
  polarBlocksPerMaximum,
  polarCodebook,
  polarTieMargin,
  stateBlockSize,
} from '@lowbit/core';
import { type Arrays, tabulate } from '../arrays.ts';
import { quantize, storedScale } from './quantize.ts';

const pairsPerBlock = stateBlockSize.polar4 / 2;
const scaleFormat = { kind: 'table', bits: 8, table: 'dynamic-unsigned' } as const;

/** The code of each pair in a bit stream. */
export function pairCodes(bytes: ArrayLike<number>, pairBits: number): Float32Array {
  return tabulate((bytes.length * 8) / pairBits, (pair) => {
    const bit = pair * pairBits;
    return (
      ((bytes[bit >> 3] | ((bytes[(bit >> 3) + 1] ?? 0) << 8)) >> (bit & 7)) & ((1 << pairBits) - 1)
    );
  });
}

function nearestCodeword(codebook: Float32Array, x: number, y: number): number {
  const distances = new Float64Array(codebook.length / 2).map(
    (_, code) => Math.abs(x - codebook[2 * code]) + Math.abs(y - codebook[2 * code + 1]),
  );
  const least = Math.min(...distances);
  return distances.findIndex((distance) => distance <= least + polarTieMargin);
}

export function polar(length: number, kind: 'signed' | 'unsigned', pairBits: 3 | 4) {
  const codebook = polarCodebook(kind, pairBits);
  const pairs = Math.ceil(length / 2);
  const blocks = Math.ceil(pairs / pairsPerBlock);
  return {
    encode(values: Float32Array): Arrays {
      const pairAt = (pair: number) => [values[2 * pair], values[2 * pair + 1] ?? 0] as const;
      const longest = new Float32Array(blocks);
      for (let pair = 0; pair < pairs; pair++) {
        const block = Math.floor(pair / pairsPerBlock);
        longest[block] = Math.max(longest[block], storedScale(Math.hypot(...pairAt(pair))));
      }
      const codes = new Uint8Array((blocks * pairsPerBlock * pairBits) / 8);
      for (let pair = 0; pair < pairs; pair++) {
        const s = longest[Math.floor(pair / pairsPerBlock)];
        if (!(s > 0 && s < Infinity)) continue;
        const [x, y] = pairAt(pair);
        const bit = pair * pairBits;
        const shifted = nearestCodeword(codebook, x / s, y / s) << (bit & 7);
        codes[bit >> 3] |= shifted;
        if (shifted > 0xff) codes[(bit >> 3) + 1] |= shifted >> 8;
      }
      const layout = { batch: 1, rows: 1, cols: blocks, group: polarBlocksPerMaximum };
      const twice = quantize(
        { op: 'quantize', ...layout, format: scaleFormat, rounding: 'nearest' },
        { x: longest },
        {},
      );
      const scales = longest.map((s, block) => Math.max(twice.codes[block], s > 0 ? 1 : 0));
      return { codes, scales, maxima: twice.scales };
    },
    decode({ codes, scales, maxima }: Arrays): Float32Array {
      const { values: table } = codeTable(scaleFormat.table, scaleFormat.bits);
      const codewords = pairCodes(codes, pairBits);
      return tabulate(length, (i) => {
        const block = Math.floor(i / stateBlockSize.polar4);
        const scale = table[scales[block]] * maxima[Math.floor(block / polarBlocksPerMaximum)];
        return codebook[2 * codewords[i >> 1] + (i & 1)] * scale;
      });
    },
  };
}
