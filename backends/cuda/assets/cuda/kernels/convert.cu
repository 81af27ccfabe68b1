// The convert, split and merge ops.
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
