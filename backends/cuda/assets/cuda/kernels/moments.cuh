// The ways to store a moment in blocks. The threads of a block of the state are neighbours in one
// warp, and find its scale by shuffles.
#pragma once
#include "moment-codes.cuh"

// A block's scale is read by all of its threads, and then written by the first. That is no race:
// the new scale depends, through the shuffles, on what each of them has read.
template <u32 Block, class T>
struct BlockScales {
  void* scales;

  DEVICE T read(Octet octet) const {
    return octet.count ? static_cast<T*>(scales)[octet.first / Block] : T(0);
  }
  DEVICE void write(Octet octet, T scale) const {
    if (octet.count && octet.first % Block == 0) {
      static_cast<T*>(scales)[octet.first / Block] = scale;
    }
  }
};

// Each way to store a moment has `load`, which only starts the reads, `decode`, and `write`, which
// takes zeros for missing elements. A first moment also says whether it can store 0, and then gives
// its block's scale to the safeguards.
struct PlainMoment {
  static constexpr bool storesZero = true;
  using Stored = Eight<u32>;
  void* values;

  DEVICE Stored load(Octet octet) const { return readWords<8>(octet, values); }
  DEVICE float scaleOf(const Stored&) const { return 0; }
  DEVICE Eight<float> decode(Octet, const Stored& stored) const { return floatsOf(stored); }
  DEVICE void write(WarpOctet octet, const Eight<float>& fresh) const {
    writeFloats(octet, values, fresh);
  }
};

// The largest magnitude in a block, or NaN.
template <u32 Block, bool Signed>
DEVICE float blockMagnitude(const Eight<float>& values) {
  u32 largest = 0;
#pragma unroll
  for (u32 i = 0; i < 8; i++) {
    largest = greater(largest, Signed ? magnitudeBits(values.at[i]) : bitsOf(values.at[i]));
  }
  return floatOf(teamMax(largest, Block / 8));
}

// `1 / scale` for a normal scale, by a step of Newton's method. Division would add a slow path.
DEVICE float inverseOfNormal(float scale) {
  const float toRange = scale > 0x1p100f ? 0x1p-32f : 1;
  const float guess = fastInverse(scale * toRange);
  return fmaf(guess, fmaf(-scale * toRange, guess, 1), guess) * toRange;
}

template <class Codes, u32 Block>
struct TableMoment {
  static constexpr bool storesZero = true;
  struct Stored {
    Vector<u32, Codes::words> codes;
    float scale;
  };
  void* codes;
  BlockScales<Block, float> scales;
  Codes table;
  bool floored = false;  // A positive value under a positive scale has a code of at least 1.

  DEVICE Stored load(Octet octet) const {
    return {readWords<Codes::words>(octet, codes), scales.read(octet)};
  }

  DEVICE float scaleOf(const Stored& stored) const { return stored.scale; }

  DEVICE Eight<float> decode(Octet, const Stored& stored) const {
    return eightOf<float>([&](u32 i) { return table.valueOf(stored.codes, i) * stored.scale; });
  }

  DEVICE void write(Octet octet, const Eight<float>& fresh) const {
    const float scale = storedScale(blockMagnitude<Block, Codes::isSigned>(fresh));
    const float inverse = scale > 0 ? inverseOfNormal(scale) : 0;
    auto nearest = eightOf<u32>([&](u32 i) { return table.nearest(fresh.at[i] * inverse); });
    if (floored && scale > 0) {
      nearest = eightOf<u32>([&](u32 i) { return greater(nearest.at[i], u32(fresh.at[i] > 0)); });
    }
    writeWords(octet, codes, table.pack(nearest));
    scales.write(octet, scale);
  }
};

// The first moment goes through a softsign, and the second through a square root.
template <bool Second>
struct CompandedMoment {
  static constexpr bool storesZero = true;
  struct Stored {
    Vector<u32, 2> codes;
    u32 scale;
  };
  void* codes;
  void* scales;
  bool halfScales;
  bool floored = false;  // A normal value has a code of at least 1.

  DEVICE Stored load(Octet octet) const {
    return {readWords<2>(octet, codes), halfScales ? BlockScales<32, u16>{scales}.read(octet)
                                                   : BlockScales<32, u32>{scales}.read(octet)};
  }

  DEVICE float scaleOf(const Stored& stored) const {
    return halfScales ? fromHalf(stored.scale) : floatOf(stored.scale);
  }

  DEVICE Eight<float> decode(Octet, const Stored& stored) const {
    const float scale = scaleOf(stored);
    return eightOf<float>([&](u32 i) {
      const float code = byteOf<!Second>(stored.codes.at, i);
      const float value =
          Second ? code * (scale * (1.0f / 255)) : code * fastInverse(254 - fabsf(code)) * scale;
      return Second ? value * value : value;
    });
  }

  DEVICE void write(Octet octet, const Eight<float>& fresh) const {
    const auto values =
        eightOf<float>([&](u32 i) { return Second ? fastSqrt(fresh.at[i]) : fresh.at[i]; });
    const float largest = blockMagnitude<32, !Second>(values);
    const float scale = largest < 1e-12f ? 1e-12f : largest;
    const float inverse = inverseOfNormal(scale);
    auto nearest = eightOf<u32>([&](u32 i) {
      const float value = values.at[i];
      if (Second) return bitsOf(fmaf(value * inverse, 255, roundingBias));
      const float softness = fastInverse(fmaf(fabsf(value), inverse, 1));
      return bitsOf(fmaf(value * (254 * inverse), softness, roundingBias));
    });
    if (floored) {
      nearest = eightOf<u32>([&](u32 i) {
        return fresh.at[i] >= smallestNormal ? greater(nearest.at[i], bitsOf(roundingBias) + 1)
                                             : nearest.at[i];
      });
    }
    writeWords(octet, codes, packBytes(nearest));
    if (!halfScales) return BlockScales<32, float>{scales}.write(octet, scale);
    BlockScales<32, u16>{scales}.write(octet,
                                       toHalf(isFinite(scale) ? fminf(scale, 65504) : scale));
  }
};

// Pairs of neighbours as points of a codebook. Blocks' lengths go to `freshScales` as floats, since
// their codes depend on a maximum over more blocks than a block of threads sees.
struct PolarMoment {
  static constexpr bool storesZero = false;
  static constexpr u32 block = 64, blocksPerMaximum = 256;
  struct Stored {
    u32 codes;
    float scale;
  };
  void* codes;
  BlockScales<block, u8> scales;
  const float* maxima;
  BlockScales<block, float> freshScales;
  const float* scaleTable;
  const float* codebook;  // In shared memory.
  u32 pairBits;
  u32 length;

  DEVICE Stored load(Octet octet) const {
    if (octet.count == 0) return {};
    return {readField(codes, octet.first / 8, 4 * pairBits),
            scaleTable[scales.read(octet)] * maxima[octet.first / (block * blocksPerMaximum)]};
  }

  DEVICE float scaleOf(const Stored&) const { return 0; }

  DEVICE Eight<float> decode(Octet, const Stored& stored) const {
    return eightOf<float>([&](u32 i) {
      const u32 code = stored.codes >> (i / 2 * pairBits) & lowBits(pairBits);
      return codebook[2 * code + i % 2] * stored.scale;
    });
  }

  // The first codeword within a margin of the nearest.
  template <u32 Codewords>
  DEVICE u32 nearest(float x, float y) const {
    float distances[Codewords], least = 4;
#pragma unroll
    for (u32 code = 0; code < Codewords; code++) {
      distances[code] = fabsf(x - codebook[2 * code]) + fabsf(y - codebook[2 * code + 1]);
      least = fminf(least, distances[code]);
    }
    u32 chosen = 0;
#pragma unroll
    for (u32 code = Codewords; code-- > 0;) {
      if (distances[code] <= least + 1e-6f) chosen = code;
    }
    return chosen;
  }

  // One pair's distances fill the registers, so the pairs take turns at the front.
  template <u32 Bits>
  DEVICE u32 encode(Eight<float> points) const {
    u32 packed = 0;
#pragma unroll 1
    for (u32 pair = 0; pair < 4; pair++) {
      syncWarp();  // Else the compiler holds the codebook in registers too.
      packed |= nearest<1 << Bits>(points.at[0], points.at[1]) << (pair * Bits);
      points = eightOf<float>([&](u32 i) { return points.at[(i + 2) % 8]; });
    }
    return packed;
  }

  DEVICE void write(Octet octet, const Eight<float>& fresh) const {
    u32 longest = 0;
#pragma unroll
    for (u32 i = 0; i < 8; i += 2) {
      longest = greater(longest, magnitudeBits(hypotf(fresh.at[i], fresh.at[i + 1])));
    }
    const float scale = storedScale(floatOf(teamMax(longest, block / 8)));
    freshScales.write(octet, scale);
    const auto points = eightOf<float>([&](u32 i) { return fastDivide(fresh.at[i], scale); });
    const u32 pairs = scale > 0 ? divideUp(octet.count, 2) : 0;
    u32 packed =
        (pairBits == 4 ? encode<4>(points) : encode<3>(points)) & ((1u << pairs * pairBits) - 1);
    // Two octets fill whole bytes. The codes go on to the end of the last block.
    packed |= shuffleXor(packed, 1) << (4 * pairBits);
    if (octet.first % 16 != 0 || octet.first / block * block >= length) return;
    u8* bytes = static_cast<u8*>(codes) + octet.first / 16 * pairBits;
    if (pairBits == 4) return store(bytes, packed);
#pragma unroll
    for (u32 i = 0; i < 3; i++) bytes[i] = packed >> (8 * i);
  }
};
