/** For each number of bits in a pair's code, the rings as `[radius, codewords]`. */
const rings = {
  signed: {
    3: [[0.4, 8]],
    4: [
      [0.14, 8],
      [0.53, 8],
    ],
  },
  unsigned: {
    3: [
      [0.2, 2],
      [0.42, 3],
      [1, 3],
    ],
    4: [
      [0.2, 2],
      [0.33, 4],
      [0.53, 5],
      [1, 5],
    ],
  },
};

/** Of the codewords within this L1 distance of the nearest, the first is taken. */
export const polarTieMargin = 1e-6;

/**
 * 2^pairBits points as `x, y`, by ascending radius and then angle. Signed rings go round the circle
 * from the x axis. Unsigned ones stay inside the first quadrant, so nothing decodes to zero.
 */
export function polarCodebook(kind: keyof typeof rings, pairBits: 3 | 4): Float32Array {
  const points = rings[kind][pairBits].flatMap(([radius, count]) =>
    Array.from({ length: count }, (_, j) => {
      const angle =
        kind === 'signed' ? (2 * Math.PI * j) / count : ((j + 0.5) / count) * (Math.PI / 2);
      return [Math.cos(angle), Math.sin(angle)].map((part) =>
        Math.abs(part) < 1e-9 ? 0 : radius * part,
      );
    }),
  );
  return Float32Array.from(points.flat());
}
