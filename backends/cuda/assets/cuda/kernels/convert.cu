// The convert, split and merge ops.
#include "half-scale.cuh"
#include "halves.cuh"

struct Narrow {
  const float* x;
  u16* y;
  u32 length;
  u32 isBf16;
};

KERNEL(narrow, Narrow, 256) {
  const Octet octet = ownOctet(p.length);
  const Eight<float> x = octet.read(p.x);
  octet.write(p.y, eightOf<u16>([&](u32 i) { return narrowed(x.at[i], p.isBf16); }));
}

struct NarrowRows {
  const float* x;
  u16* y;
  float* scales;
  u32 rows;
  u32 rowLength;
  u32 team;
  u32 leastField;
  u32 mostField;
};

// A team of lanes measures a row, and then converts it while it is in the cache. Rows of whole
// octets move as such; others move an element at a time, as they may start anywhere.
KERNEL(narrowRows, NarrowRows, 256) {
  const u32 row = globalIndex() / p.team, member = globalIndex() % p.team;
  const u32 start = row < p.rows ? row * p.rowLength : 0;
  const u32 end = row < p.rows ? start + p.rowLength : 0;
  const bool inOctets = p.rowLength % 8 == 0;
  const u32 width = inOctets ? 8 : 1;
  u32 largest = 0;
  for (u32 at = start + width * member; at < end; at += width * p.team) {
    if (inOctets) {
      const Eight<float> x = octetAt(at, end).read(p.x);
#pragma unroll
      for (u32 i = 0; i < 8; i++) largest = greater(largest, magnitudeBits(x.at[i]));
    } else {
      largest = greater(largest, magnitudeBits(p.x[at]));
    }
  }
  const HalfScale halves = halfScaleOf(teamMax(largest, p.team), p.leastField, p.mostField);
  const float inverse = halves.inverse;
  if (row < p.rows && member == 0) p.scales[row] = halves.scale;
  for (u32 at = start + width * member; at < end; at += width * p.team) {
    if (inOctets) {
      const Octet octet = octetAt(at, end);
      const Eight<float> x = octet.read(p.x);
      octet.write(p.y, eightOf<u16>([&](u32 i) { return toHalf(x.at[i] * inverse); }));
    } else {
      p.y[at] = toHalf(p.x[at] * inverse);
    }
  }
}

struct Widen {
  const u16* x;
  float* y;
  u32 length;
  u32 isBf16;
};

KERNEL(widen, Widen, 256) {
  const Octet octet = ownOctet(p.length);
  const Eight<u16> x = octet.read(p.x);
  octet.write(p.y, eightOf<float>([&](u32 i) { return widened(x.at[i], p.isBf16); }));
}

struct Split {
  const float* x;
  u16* high;
  void* correction;
  u32 length;
  u32 isBf16;
  u32 correctionBits;
};

KERNEL(split, Split, 256) {
  const Octet octet = ownOctet(p.length);
  SplitFormat{p.isBf16, p.correctionBits}.write(octet, p.high, p.correction, octet.read(p.x));
}

struct Merge {
  const u16* high;
  const void* correction;
  float* y;
  u32 length;
  u32 isBf16;
  u32 correctionBits;
};

KERNEL(merge, Merge, 256) {
  const Octet octet = ownOctet(p.length);
  octet.write(p.y, SplitFormat{p.isBf16, p.correctionBits}.read(octet, p.high, p.correction));
}
