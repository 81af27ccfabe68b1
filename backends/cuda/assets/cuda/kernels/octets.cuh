// Streaming kernels give each thread an octet: eight consecutive elements from a multiple of eight.
// That is whole vectors of floats and whole bytes of any packed code, so no two threads share a
// byte.
#pragma once
#include "common.cuh"

template <class T>
using Eight = Vector<T, 8>;

struct Octet {
  u32 first;
  u32 count;  // Below 8 at the end of a tensor, and 0 past it.

  // Missing elements read as zero.
  template <class T>
  DEVICE Eight<T> read(const T* tensor) const {
    if (count == 8) return load<Eight<T>>(tensor + first);
    Eight<T> values;
#pragma unroll
    for (u32 i = 0; i < 8; i++) values.at[i] = i < count ? tensor[first + i] : T(0);
    return values;
  }

  template <class T>
  DEVICE void write(T* tensor, const Eight<T>& values) const {
    if (count == 8) return store(tensor + first, values);
#pragma unroll
    for (u32 i = 0; i < 8; i++) {
      if (i < count) tensor[first + i] = values.at[i];
    }
  }

  // Unsigned fields of `width` bits. Those of missing elements are unspecified.
  DEVICE Eight<u32> readCodes(const u8* tensor, u32 width) const {
    const u8* bytes = tensor + first / 8 * width;
    u64 packed = 0;
    if (width == 8 && count > 4) {
      packed = load<u64>(bytes);
    } else if (count > 0) {
      packed = width >= 4 ? load<u32>(bytes) : width == 2 ? load<u16>(bytes) : *bytes;
    }
    Eight<u32> codes;
#pragma unroll
    for (u32 i = 0; i < 8; i++) codes.at[i] = u32(packed >> (i * width)) & ((1u << width) - 1);
    return codes;
  }

  DEVICE void writeCodes(u8* tensor, u32 width, const Eight<u32>& codes) const {
    if (count == 0) return;
    u64 packed = 0;
#pragma unroll
    for (u32 i = 0; i < 8; i++) packed |= u64(codes.at[i] & ((1u << width) - 1)) << (i * width);
    u8* bytes = tensor + first / 8 * width;
    if (width == 8 && count > 4) {
      store(bytes, packed);
    } else if (width >= 4) {
      store(bytes, u32(packed));
    } else if (width == 2) {
      store(bytes, u16(packed));
    } else {
      *bytes = u8(packed);
    }
  }
};

DEVICE Octet octetAt(u32 first, u32 end) { return {first, countBelow(end, first, 8)}; }
DEVICE Octet ownOctet(u32 length) { return octetAt(globalIndex() * 8, length); }

// The eight values of `make(i)`.
template <class T, class Make>
DEVICE Eight<T> eightOf(Make make) {
  Eight<T> values;
#pragma unroll
  for (u32 i = 0; i < 8; i++) values.at[i] = make(i);
  return values;
}

// The largest magnitude in the octets of a team, as `teamMax` has it.
DEVICE float teamMagnitude(Octet octet, const Eight<float>& values, u32 team) {
  u32 largest = 0;
#pragma unroll
  for (u32 i = 0; i < 8; i++) {
    if (i < octet.count) largest = greater(largest, magnitudeBits(values.at[i]));
  }
  return floatOf(teamMax(largest, team));
}
