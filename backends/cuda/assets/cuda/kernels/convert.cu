// The convert, split and merge ops.
#include "bf16.cuh"

struct Narrow {
  const float* x;
  u16* y;
  u32 length;
  u32 isBf16;
};

KERNEL(narrow, Narrow, 256) {
  const Octet octet = ownOctet(p.length);
  const Eight<float> x = octet.read(p.x);
  octet.write(p.y,
              eightOf<u16>([&](u32 i) { return p.isBf16 ? toBf16(x.at[i]) : toHalf(x.at[i]); }));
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
  octet.write(
      p.y, eightOf<float>([&](u32 i) { return p.isBf16 ? fromBf16(x.at[i]) : fromHalf(x.at[i]); }));
}

struct Split {
  const float* x;
  u16* high;
  u8* correction;
  u32 length;
};

KERNEL(split, Split, 256) {
  const Octet octet = ownOctet(p.length);
  writeSplit(octet, p.high, p.correction, octet.read(p.x));
}

struct Merge {
  const u16* high;
  const u8* correction;
  float* y;
  u32 length;
};

KERNEL(merge, Merge, 256) {
  const Octet octet = ownOctet(p.length);
  octet.write(p.y, readSplit(octet, p.high, p.correction));
}
