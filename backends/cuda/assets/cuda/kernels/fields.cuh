// Elements of any width, as the low bits of words.
#pragma once
#include "octets.cuh"

DEVICE u32 lowBits(u32 count) { return ~0u >> (32 - count); }
DEVICE i32 signExtended(u32 field, u32 bits) { return i32(field << (32 - bits)) >> (32 - bits); }

// From 1 to 32 bits, which may start anywhere.
DEVICE u32 readBits(const void* tensor, u64 bit, u32 count) {
  const u32* words = static_cast<const u32*>(tensor) + bit / 32;
  const u32 shift = bit % 32;
  return funnelRight(words[0], shift + count > 32 ? words[1] : 0, shift) & lowBits(count);
}

DEVICE u32 readField(const void* tensor, u32 index, u32 bits) {
  return readBits(tensor, u64(index) * bits, bits);
}

// Other threads may be writing the other bits of the same words.
DEVICE void writeBits(u32* tensor, u64 bit, u32 count, u32 value) {
  const u64 mask = u64(lowBits(count)) << bit % 32, shifted = u64(value) << bit % 32 & mask;
  replaceAtomically(tensor + bit / 32, u32(mask), u32(shifted));
  if (mask >> 32) replaceAtomically(tensor + bit / 32 + 1, mask >> 32, shifted >> 32);
}

// An octet of 6, 10 or 12 bits is a whole number of 16-bit halves, across which its fields lie.
template <u32 Bits>
DEVICE Eight<u32> readStraddling(Octet octet, const void* tensor) {
  const u16* halves = static_cast<const u16*>(tensor) + octet.first / 8 * (Bits / 2);
  u32 words[4] = {};
#pragma unroll
  for (u32 i = 0; i < Bits / 2; i++) {
    if (16 * i < octet.count * Bits) words[i / 2] |= u32(halves[i]) << (i % 2 * 16);
  }
  return eightOf<u32>([&](u32 i) {
    const u32 word = i * Bits / 32;
    return funnelRight(words[word], words[word + 1], i * Bits % 32) & lowBits(Bits);
  });
}

template <u32 Bits>
DEVICE void writeStraddling(Octet octet, void* tensor, const Eight<u32>& fields) {
  u32 words[4] = {};
#pragma unroll
  for (u32 i = 0; i < 8; i++) {
    const u64 shifted = u64(fields.at[i] & lowBits(Bits)) << (i * Bits % 32);
    words[i * Bits / 32] |= u32(shifted);
    words[i * Bits / 32 + 1] |= shifted >> 32;
  }
  u16* halves = static_cast<u16*>(tensor) + octet.first / 8 * (Bits / 2);
#pragma unroll
  for (u32 i = 0; i < Bits / 2; i++) {
    if (16 * i < octet.count * Bits) halves[i] = words[i / 2] >> (i % 2 * 16);
  }
}

// In these two, `bits` is a power of two.
DEVICE Eight<u32> readFields(Octet octet, const void* tensor, u32 bits) {
  if (bits == 32) return octet.read(static_cast<const u32*>(tensor));
  if (bits <= 8) return octet.readCodes(static_cast<const u8*>(tensor), bits);
  const Eight<u16> halves = octet.read(static_cast<const u16*>(tensor));
  return eightOf<u32>([&](u32 i) { return halves.at[i]; });
}

DEVICE void writeFields(Octet octet, void* tensor, u32 bits, const Eight<u32>& fields) {
  if (bits == 32) return octet.write(static_cast<u32*>(tensor), fields);
  if (bits <= 8) return octet.writeCodes(static_cast<u8*>(tensor), bits, fields);
  octet.write(static_cast<u16*>(tensor), eightOf<u16>([&](u32 i) { return fields.at[i]; }));
}

// Up to eight consecutive elements from any index. They move as an octet when they are one.
struct Run {
  u32 first;
  u32 count;

  DEVICE bool isOctet() const { return first % 8 == 0 && count == 8; }

  // Missing elements read as zero.
  DEVICE Eight<u32> readFields(const void* tensor, u32 bits) const {
    if (isOctet() && bits != 6) return ::readFields({first, 8}, tensor, bits);
    return eightOf<u32>([&](u32 i) { return i < count ? readField(tensor, first + i, bits) : 0; });
  }

  DEVICE Eight<float> read(const float* tensor) const {
    if (isOctet()) return load<Eight<float>>(tensor + first);
    return eightOf<float>([&](u32 i) { return i < count ? tensor[first + i] : 0; });
  }

  DEVICE void write(float* tensor, const Eight<float>& values) const {
    if (isOctet()) return store(tensor + first, values);
#pragma unroll
    for (u32 i = 0; i < 8; i++) {
      if (i < count) tensor[first + i] = values.at[i];
    }
  }
};
