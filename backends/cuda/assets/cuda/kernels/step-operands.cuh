// The weights and the gradient of an optimizer's step. `load` only starts their reads.
#pragma once
#include "halves.cuh"
#include "packed-octets.cuh"

template <int Words>
DEVICE void place(Eight<u32>& words, u32 first, const Vector<u32, Words>& part) {
#pragma unroll
  for (u32 i = 0; i < Words; i++) words.at[first + i] = part.at[i];
}

struct Gradient {
  const void* values;
  bool is16Bit, isBf16;

  DEVICE Eight<u32> load(Octet octet) const {
    if (!is16Bit) return readWords<8>(octet, values);
    Eight<u32> words = {};
    place(words, 0, readWords<4>(octet, values));
    return words;
  }

  DEVICE Eight<float> decode(const Eight<u32>& words) const {
    if (!is16Bit) return floatsOf(words);
    if (isBf16) return eightOf<float>([&](u32 i) { return bf16Of(words.at, i); });
    return eightOf<float>([&](u32 i) { return fromHalf(words.at[i / 2] >> (i % 2 * 16)); });
  }

  // For elements that need not start an octet.
  DEVICE Eight<float> read(Run run) const {
    if (run.isOctet()) return decode(load({run.first, 8}));
    if (!is16Bit) return run.read(static_cast<const float*>(values));
    const u16* halves = static_cast<const u16*>(values) + run.first;
    return eightOf<float>([&](u32 i) { return i < run.count ? widened(halves[i], isBf16) : 0; });
  }
};

// f32, or split. The default split, bf16 and a byte, has its own arithmetic.
struct Weights {
  void* param;
  void* correction;
  bool isSplit;
  SplitFormat split;

  DEVICE bool isBf16AndByte() const { return isSplit && split.isBf16 && split.correctionBits == 8; }

  DEVICE Eight<u32> load(Octet octet) const {
    if (!isSplit) return readWords<8>(octet, param);
    if (!isBf16AndByte()) return wordsOf(split.read(octet, static_cast<u16*>(param), correction));
    Eight<u32> words = {};
    place(words, 0, readWords<4>(octet, param));
    place(words, 4, readWords<2>(octet, correction));
    return words;
  }

  DEVICE Eight<float> decode(const Eight<u32>& words) const {
    if (!isBf16AndByte()) return floatsOf(words);
    return eightOf<float>([&](u32 i) {
      const float high = bf16Of(words.at, i), binade = floatOf(bitsOf(high) & infinityBits);
      return fmaf(byteOf<true>(words.at + 4, i) * (1.0f / 127 / 256), binade, high);
    });
  }

  DEVICE void write(WarpOctet octet, const Eight<float>& values) const {
    if (!isSplit) return writeFloats(octet, param, values);
    if (isBf16AndByte() && writeOrdinary(octet, values)) return;
    split.write(octet, static_cast<u16*>(param), correction, values);
  }

  // Declines an octet with a value that is 0, subnormal, not finite or from 2^111: its correction
  // comes out as no finite number. The one tie of a correction is 63.5, where even is away from 0.
  DEVICE bool writeOrdinary(Octet octet, const Eight<float>& values) const {
    constexpr float toSpacing = 0x1.8p16f;
    Eight<u32> highs, codes;
    u32 seen = 0;
#pragma unroll
    for (u32 i = 0; i < 8; i++) {
      const float value = values.at[i], binade = floatOf(bitsOf(value) & infinityBits);
      const float high = fmaf(binade, -toSpacing, fmaf(binade, toSpacing, value));
      const float twoOverBinade = floatOf(~bitsOf(high) & infinityBits);
      highs.at[i] = bitsOf(high);
      codes.at[i] = bitsOf(fmaf((value - high) * twoOverBinade, 127 * 128, roundingBias));
      seen |= codes.at[i];
    }
    if (seen & infinityBits & ~bitsOf(roundingBias)) return false;
    const auto pair = [&](u32 i) { return pickBytes(highs.at[i], highs.at[i + 1], 0x7632); };
    writeWords(octet, param, Chunk{{pair(0), pair(2), pair(4), pair(6)}});
    writeWords(octet, correction, packBytes(codes));
    return true;
  }
};
