// The cumsum and hadamard ops, on [outer, length, inner].
#include "butterflies.cuh"
#include "octets.cuh"

struct Scan {
  const float* x;
  float* y;              // Null in the pass that only finds the totals.
  float* totals;         // [outer, pieces, inner], or null.
  const float* carries;  // The running sums of those totals, or null.
  u32 outer;
  u32 length;
  u32 inner;
  u32 piece;
  u32 pieces;
  u32 team;
};

// A team of neighbouring lanes walks along one piece of one line.
KERNEL(scan, Scan, 256) {
  u32 line = globalIndex();
  const u32 member = takeCoordinate(line, p.team), slot = line;
  const u32 col = takeCoordinate(line, p.inner), piece = takeCoordinate(line, p.pieces);
  const u32 end = line < p.outer ? p.length : 0;
  float carry = p.carries && end > 0 && piece > 0 ? p.carries[slot - p.inner] : 0;
#pragma unroll 4
  for (u32 step = 0; step < p.piece; step += p.team) {
    const u32 along = piece * p.piece + step + member;
    const u32 index = (line * p.length + along) * p.inner + col;
    float sum = along < end ? loadReadOnly(p.x + index) : 0;
#pragma unroll 1
    for (u32 distance = 1; distance < p.team; distance *= 2) {
      const float before = shuffle(sum, laneIndex() - distance);
      if (member >= distance) sum += before;
    }
    sum += carry;
    if (p.y && along < end) p.y[index] = sum;
    carry = p.team == 1 ? sum : shuffle(sum, laneIndex() | (p.team - 1));
  }
  if (p.totals && end > 0 && member == 0) p.totals[slot] = carry;
}

// One pass of a transform: the butterflies among `points` elements that are `distance` apart.
struct Butterflies {
  const float* x;  // May be y.
  float* y;
  u32 elements;
  u32 points;
  u32 distance;
  float scale;
};

// Up to 256 neighbours: within octets, and then across the warp.
KERNEL(hadamardNear, Butterflies, 256) {
  const Octet octet = ownOctet(p.elements);
  Eight<float> values = octet.read(p.x);
  transformRegisters(values.at, p.points);
#pragma unroll 1
  for (u32 mask = 1; 8 * mask < p.points; mask *= 2) {
    const float sign = laneIndex() & mask ? -1 : 1;
    values = eightOf<float>(
        [&](u32 i) { return fmaf(sign, values.at[i], shuffleXor(values.at[i], mask)); });
  }
  octet.write(p.y, eightOf<float>([&](u32 i) { return values.at[i] * p.scale; }));
}

// Up to 64 points in one thread's registers.
KERNEL(hadamardFar, Butterflies, 128, 3) {
  u32 group = globalIndex();
  if (group >= p.elements / p.points) return;
  const u32 within = takeCoordinate(group, p.distance);
  const u32 first = group * p.points * p.distance + within;
  float values[64];
#pragma unroll
  for (u32 i = 0; i < 64; i++) values[i] = i < p.points ? p.x[first + i * p.distance] : 0;
  transformRegisters(values, p.points);
#pragma unroll
  for (u32 i = 0; i < 64; i++) {
    if (i < p.points) p.y[first + i * p.distance] = values[i] * p.scale;
  }
}
