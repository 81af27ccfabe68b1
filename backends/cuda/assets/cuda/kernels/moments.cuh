// The ways to store a moment in blocks. The threads of a block of the state are neighbours in one
// warp, and find its scale by shuffles.
#pragma once
#include "codes.cuh"
#include "fields.cuh"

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

// Each way to store a moment has `read` and `write`. A first moment also says whether it can
// store 0, and then gives its block's scale to the safeguards.
struct PlainMoment {
  static constexpr bool storesZero = true;
  void* values;

  DEVICE float scaleOf(Octet) const { return 0; }
  DEVICE Eight<float> read(Octet octet) const { return octet.read(static_cast<float*>(values)); }
  DEVICE void write(Octet octet, const Eight<float>& fresh) const {
    octet.write(static_cast<float*>(values), fresh);
  }
};

template <u32 Bits, u32 Block>
struct TableMoment {
  static constexpr bool storesZero = true;
  void* codes;
  BlockScales<Block, float> scales;
  const CodeTable& table;
  u32 floor;  // The least code of a positive value under a positive scale.

  DEVICE float scaleOf(Octet octet) const { return scales.read(octet); }

  DEVICE Eight<float> read(Octet octet) const {
    return table.decode(octet.readCodes(static_cast<u8*>(codes), Bits), scales.read(octet));
  }

  DEVICE void write(Octet octet, const Eight<float>& fresh) const {
    const float scale = storedScale(teamMagnitude(octet, fresh, Block / 8));
    const float inverse = inverseOf(scale);
    const auto codeOf = [&](u32 i) {
      const u32 least = fresh.at[i] > 0 && scale > 0 ? floor : 0;
      return greater(table.nearest(fresh.at[i] * inverse, Bits), least);
    };
    octet.writeCodes(static_cast<u8*>(codes), Bits, eightOf<u32>(codeOf));
    scales.write(octet, scale);
  }
};

// The first moment goes through a softsign, and the second through a square root.
template <bool Second>
struct CompandedMoment {
  static constexpr bool storesZero = true;
  void* codes;
  void* scales;
  u32 halfScales;
  u32 floor;  // The least code of a normal value.

  DEVICE float scaleOf(Octet octet) const {
    return halfScales ? fromHalf(BlockScales<32, u16>{scales}.read(octet))
                      : BlockScales<32, float>{scales}.read(octet);
  }

  DEVICE Eight<float> read(Octet octet) const {
    const Eight<u32> stored = octet.readCodes(static_cast<u8*>(codes), 8);
    const float scale = scaleOf(octet);
    return eightOf<float>([&](u32 i) {
      const float code = Second ? float(stored.at[i]) : float(i8(stored.at[i]));
      const float value =
          (Second ? code * (1.0f / 255) : fastDivide(code, 254 - fabsf(code))) * scale;
      return Second ? value * value : value;
    });
  }

  DEVICE void write(Octet octet, const Eight<float>& fresh) const {
    const auto values =
        eightOf<float>([&](u32 i) { return Second ? fastSqrt(fresh.at[i]) : fresh.at[i]; });
    const float largest = teamMagnitude(octet, values, 32 / 8);
    const float scale = largest < 1e-12f ? 1e-12f : largest;
    const float inverse = 1 / scale;
    const auto codeOf = [&](u32 i) {
      const float x = values.at[i] * inverse;
      const i32 code = roundDown((Second ? 255 * x : fastDivide(254 * x, 1 + fabsf(x))) + 0.5f);
      return Second && fresh.at[i] >= smallestNormal ? greater(code, i32(floor)) : code;
    };
    octet.writeCodes(static_cast<u8*>(codes), 8, eightOf<u32>(codeOf));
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
  void* codes;
  BlockScales<block, u8> scales;
  const float* maxima;
  BlockScales<block, float> freshScales;
  const float* scaleTable;
  const float* codebook;  // In shared memory.
  u32 pairBits;
  u32 length;

  DEVICE float scaleOf(Octet) const { return 0; }

  DEVICE Eight<float> read(Octet octet) const {
    if (octet.count == 0) return {};
    const u32 stored = readField(codes, octet.first / 8, 4 * pairBits);
    const float scale =
        scaleTable[scales.read(octet)] * maxima[octet.first / (block * blocksPerMaximum)];
    return eightOf<float>([&](u32 i) {
      return codebook[2 * (stored >> (i / 2 * pairBits) & lowBits(pairBits)) + i % 2] * scale;
    });
  }

  // The codes of four points: for each, the first codeword within a margin of the nearest.
  DEVICE Vector<u32, 4> nearest(const Eight<float>& points) const {
    const auto distance = [&](u32 pair, u32 code) {
      return fabsf(points.at[2 * pair] - codebook[2 * code]) +
             fabsf(points.at[2 * pair + 1] - codebook[2 * code + 1]);
    };
    float least[4] = {4, 4, 4, 4};
#pragma unroll 1
    for (u32 code = 0; code < 1u << pairBits; code++) {
#pragma unroll
      for (u32 pair = 0; pair < 4; pair++) least[pair] = fminf(least[pair], distance(pair, code));
    }
    Vector<u32, 4> chosen = {};
#pragma unroll 1
    for (u32 code = 1u << pairBits; code-- > 0;) {
#pragma unroll
      for (u32 pair = 0; pair < 4; pair++) {
        if (distance(pair, code) <= least[pair] + 1e-6f) chosen.at[pair] = code;
      }
    }
    return chosen;
  }

  DEVICE void write(Octet octet, const Eight<float>& fresh) const {
    const auto values = eightOf<float>([&](u32 i) { return i < octet.count ? fresh.at[i] : 0; });
    u32 longest = 0;
#pragma unroll
    for (u32 i = 0; i < 8; i += 2) {
      longest = greater(longest, magnitudeBits(hypotf(values.at[i], values.at[i + 1])));
    }
    const float scale = storedScale(floatOf(teamMax(longest, block / 8)));
    freshScales.write(octet, scale);
    const auto chosen =
        nearest(eightOf<float>([&](u32 i) { return fastDivide(values.at[i], scale); }));
    u32 packed = 0;
#pragma unroll
    for (u32 pair = 0; pair < 4; pair++) {
      if (2 * pair < octet.count && scale > 0) packed |= chosen.at[pair] << (pair * pairBits);
    }
    // Two octets fill whole bytes. The codes go on to the end of the last block.
    packed |= shuffleXor(packed, 1) << (4 * pairBits);
    if (octet.first % 16 != 0 || octet.first / block * block >= length) return;
    u8* bytes = static_cast<u8*>(codes) + octet.first / 16 * pairBits;
    if (pairBits == 4) return store(bytes, packed);
#pragma unroll
    for (u32 i = 0; i < 3; i++) bytes[i] = packed >> (8 * i);
  }
};
