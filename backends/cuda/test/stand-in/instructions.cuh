// The stand-in's version of the kernels' instructions.cuh. Fragment layouts follow the PTX manual's
// "Matrix Fragments for mma" sections, where groupID is lane / 4 and threadID_in_group is lane % 4.
#pragma once
#include "machine.h"
#include "types.cuh"

#define DEVICE inline

#define MAX_THREADS(threads, ...) threads
#define KERNEL(name, Params, ...)                                                             \
  static void name##Body(const Params& p);                                                    \
  extern "C" __attribute__((visibility("default"))) const standin::KernelEntry kernel_##name{ \
      [](const void* p) { name##Body(*static_cast<const Params*>(p)); }, sizeof(Params),      \
      MAX_THREADS(__VA_ARGS__, 0)};                                                           \
  static void name##Body(const Params& p)

#define LARGE_KERNEL(name, Params, threads, blocks, kibibytes) KERNEL(name, Params, threads, blocks)

extern "C" {
float expf(float) noexcept;
float fabsf(float) noexcept;
float floorf(float) noexcept;
float fmaf(float, float, float) noexcept;
float fmaxf(float, float) noexcept;
float fminf(float, float) noexcept;
float hypotf(float, float) noexcept;
float logf(float) noexcept;
float rintf(float) noexcept;
float tanhf(float) noexcept;
}

DEVICE u32 threadIndex() { return standin::position.thread; }
DEVICE u32 blockIndex() { return standin::position.block; }
DEVICE u32 blockThreads() { return standin::position.blockThreads; }
DEVICE void syncBlock() { standin::joinBlock(); }
DEVICE void syncWarp() {
  standin::joinWarp([](void* const*) {}, nullptr);
}

template <class T>
DEVICE T& shared() {
  static char key;
  return *static_cast<T*>(standin::sharedMemory(&key, sizeof(T)));
}

template <class T>
DEVICE T& largeShared() {
  return *static_cast<T*>(standin::largeSharedMemory(sizeof(T)));
}

namespace standin {

inline void checkAlignment(const void* address, u64 alignment) {
  if (u64(address) % alignment != 0) fault(Fault::misalignedAddress, "misaligned vector access");
}

inline void checkSharedChunk(const void* address) {
  checkAlignment(address, sizeof(Chunk));
  if (!isShared(address)) fault(Fault::illegalAddress, "the address is not in shared memory");
}

}  // namespace standin

template <class T>
DEVICE T load(const void* address) {
  standin::checkAlignment(address, alignof(T));
  return *static_cast<const T*>(address);
}

template <class T>
DEVICE void store(void* address, const T& value) {
  standin::checkAlignment(address, alignof(T));
  *static_cast<T*>(address) = value;
}

DEVICE float loadReadOnly(const float* address) { return *address; }

// One thread runs at a time.
DEVICE void raiseAtomically(u32* address, u32 value) {
  if (value > *address) *address = value;
}
DEVICE void addAtomically(float* address, float value) { *address += value; }
DEVICE u32 countAtomically(u32* address, u32 value) { return (*address += value) - value; }
DEVICE void fenceDevice() {}
DEVICE void replaceAtomically(u32* address, u32 mask, u32 bits) {
  *address = (*address & ~mask) | bits;
}

DEVICE u32 shuffle(u32 value, u32 lane) {
  struct Operands {
    u32 value, source, result;
  } own{value, lane % warpLanes, 0};
  standin::joinWarp(
      [](void* const* operands) {
        const auto lanes = reinterpret_cast<Operands* const*>(operands);
        for (u32 i = 0; i < warpLanes; i++) lanes[i]->result = lanes[lanes[i]->source]->value;
      },
      &own);
  return own.result;
}

DEVICE u32 shuffleXor(u32 value, u32 mask) { return shuffle(value, threadIndex() ^ mask); }

DEVICE bool anyLane(bool holds) {
  standin::joinWarp(
      [](void* const* operands) {
        const auto lanes = reinterpret_cast<bool* const*>(operands);
        for (u32 i = 1; i < warpLanes; i++) *lanes[0] |= *lanes[i];
        for (u32 i = 1; i < warpLanes; i++) *lanes[i] = *lanes[0];
      },
      &holds);
  return holds;
}

DEVICE u32 bitsOf(float value) { return __builtin_bit_cast(u32, value); }
DEVICE float floatOf(u32 bits) { return __builtin_bit_cast(float, bits); }

// A GPU's conversions saturate, and make 0 of NaN.
DEVICE i32 saturated(float whole) {
  if (whole != whole) return 0;
  return whole >= 0x1p31f ? 0x7fffffff : whole <= -0x1p31f ? -0x7fffffff - 1 : i32(whole);
}
DEVICE i32 roundToEven(float value) { return saturated(__builtin_rintf(value)); }
DEVICE i32 roundDown(float value) { return saturated(floorf(value)); }

DEVICE float multiplyUnfused(float a, float b) {
  const volatile float product = a * b;
  return product;
}

DEVICE i32 countBits(u32 word) { return __builtin_popcount(word); }

DEVICE u32 funnelRight(u32 low, u32 high, u32 shift) {
  return (u64(high) << 32 | low) >> (shift % 32);
}

DEVICE u32 pickBytes(u32 low, u32 high, u32 selector) {
  u32 word = 0;
  for (u32 i = 0; i < 4; i++, selector >>= 4) {
    const i8 byte = (u64(high) << 32 | low) >> 8 * (selector % 8);
    word |= u32(u8(selector & 8 ? byte >> 7 : byte)) << 8 * i;
  }
  return word;
}

DEVICE float flushed(float value) { return fabsf(value) < 0x1p-126f ? 0 * value : value; }
DEVICE float fastInverse(float value) { return flushed(1 / flushed(value)); }
DEVICE float fastInverseSqrt(float value) { return 1 / __builtin_sqrtf(flushed(value)); }

// Rounded twice, as on a GPU, so that no kernel can count on an exact quotient.
DEVICE float fastDivide(float a, float b) {
  const float toRange = fabsf(b) > 0x1p126f ? 0.25f : fabsf(b) < 0x1p-126f ? 0x1p24f : 1;
  return a * toRange * (1 / (b * toRange));
}

DEVICE float fastSqrt(float value) { return __builtin_sqrtf(value); }
DEVICE float fastExp2(float value) { return value < -126 ? 0 : __builtin_exp2f(value); }
DEVICE u16 toHalf(float value) { return __builtin_bit_cast(u16, _Float16(value)); }
DEVICE float fromHalf(u16 bits) { return __builtin_bit_cast(_Float16, bits); }

DEVICE i32 dp4a(u32 a, u32 b, i32 sum) {
  return u32(sum) + i8(a) * i8(b) + i8(a >> 8) * i8(b >> 8) + i8(a >> 16) * i8(b >> 16) +
         i8(a >> 24) * i8(b >> 24);
}

namespace standin {

// Single bits are unsigned, and wider integers signed.
inline i32 elementOf(u32 word, u32 index, u32 bits, i32) {
  if (bits == 1) return word >> index & 1;
  return i32(word << (32 - bits * (index + 1))) >> (32 - bits);
}
inline float elementOf(u32 word, u32 index, u32, float) { return fromHalf(word >> (16 * index)); }

struct Bf16 {};
inline float elementOf(u32 word, u32 index, u32, Bf16) {
  return floatOf(word >> (16 * index) << 16);
}

// c (M x 8) += a (M x K) * b (K x 8), with PerWord elements in each register of a and b. For
// bits the product is their AND, unless `Xor`. `Kind` chooses how elements are read.
template <class Sum, u32 M, u32 K, u32 PerWord, bool Xor = false, class Kind = Sum>
struct Mma {
  static constexpr u32 halves = M / 8, span = 4 * PerWord;
  u32 a[halves * K / span], b[K / span];
  Sum c[2 * halves];

  static void execute(void* const* operands) {
    const auto lanes = reinterpret_cast<Mma* const*>(operands);
    using Row [[gnu::vector_size(8 * sizeof(Sum))]] = Sum;
    Sum left[M][K];
    Row right[K], product[M] = {};
    for (u32 lane = 0; lane < warpLanes; lane++) {
      const Mma own = *lanes[lane];
#pragma GCC unroll 8
      for (u32 i = 0; i < K / 4; i++) {
        const u32 word = i / PerWord, k = word * span + lane % 4 * PerWord + i % PerWord;
        right[k][lane / 4] = elementOf(own.b[word], i % PerWord, 32 / PerWord, Kind{});
#pragma GCC unroll 2
        for (u32 half = 0; half < halves; half++) {
          left[lane / 4 + 8 * half][k] =
              elementOf(own.a[word * halves + half], i % PerWord, 32 / PerWord, Kind{});
        }
      }
    }
    for (u32 row = 0; row < M; row++) {
#pragma GCC unroll 8
      for (u32 k = 0; k < K; k++) {
        if constexpr (Xor) {
          product[row] += left[row][k] ^ right[k];
        } else {
          product[row] += left[row][k] * right[k];
        }
      }
    }
    for (u32 lane = 0; lane < warpLanes; lane++) {
      for (u32 i = 0; i < 2 * halves; i++) {
        lanes[lane]->c[i] += product[lane / 4 + i / 2 * 8][lane % 4 * 2 + i % 2];
      }
    }
  }

  __attribute__((noinline)) void addTo(Sum* sums) {
    for (u32 i = 0; i < 2 * halves; i++) c[i] = sums[i];
    joinWarp(execute, this);
    for (u32 i = 0; i < 2 * halves; i++) sums[i] = c[i];
  }
};

template <u32 PerWord, bool Xor = false>
void mmaM8N8(i32& c0, i32& c1, u32 a, u32 b) {
  i32 c[2] = {c0, c1};
  Mma<i32, 8, 4 * PerWord, PerWord, Xor>{{a}, {b}, {}}.addTo(c);
  c0 = c[0];
  c1 = c[1];
}

template <u32 PerWord>
void mmaM16N8(i32 (&c)[4], const Chunk& a, u32 b0, u32 b1) {
  Mma<i32, 16, 8 * PerWord, PerWord>{{a.at[0], a.at[1], a.at[2], a.at[3]}, {b0, b1}, {}}.addTo(c);
}

}  // namespace standin

#if __CUDA_ARCH__ >= 750
DEVICE Chunk loadMatrices(const Chunk* row) {
  standin::checkSharedChunk(row);
  struct Operands {
    const Chunk* row;
    Chunk words;
  } own{row, {}};
  standin::joinWarp(
      [](void* const* operands) {
        const auto lanes = reinterpret_cast<Operands* const*>(operands);
        for (u32 lane = 0; lane < warpLanes; lane++) {
          for (u32 matrix = 0; matrix < 4; matrix++) {
            lanes[lane]->words.at[matrix] = lanes[8 * matrix + lane / 4]->row->at[lane % 4];
          }
        }
      },
      &own);
  return own.words;
}

DEVICE Chunk loadMatricesTransposed(const Chunk* row) {
  standin::checkSharedChunk(row);
  struct Operands {
    const Chunk* row;
    Chunk words;
  } own{row, {}};
  standin::joinWarp(
      [](void* const* operands) {
        const auto lanes = reinterpret_cast<Operands* const*>(operands);
        for (u32 lane = 0; lane < warpLanes; lane++) {
          for (u32 i = 0; i < 8; i++) {
            const Chunk* from = lanes[i / 2 * 8 + lane % 4 * 2 + i % 2]->row;
            lanes[lane]->words.at[i / 2] |= u32(reinterpret_cast<const u16*>(from)[lane / 4])
                                            << i % 2 * 16;
          }
        }
      },
      &own);
  return own.words;
}

DEVICE void mmaM8N8K16(i32& c0, i32& c1, u32 a, u32 b) { standin::mmaM8N8<4>(c0, c1, a, b); }

DEVICE void mmaM16N8K8(float (&c)[4], u32 a0, u32 a1, u32 b) {
  standin::Mma<float, 16, 8, 2>{{a0, a1}, {b}, {}}.addTo(c);
}

DEVICE void mmaHalfSumsM16N8K8(u32 (&c)[2], u32 a0, u32 a1, u32 b) {
  float sums[4] = {fromHalf(c[0]), fromHalf(c[0] >> 16), fromHalf(c[1]), fromHalf(c[1] >> 16)};
  mmaM16N8K8(sums, a0, a1, b);
  for (u32 i = 0; i < 2; i++) c[i] = u32(toHalf(sums[2 * i + 1])) << 16 | toHalf(sums[2 * i]);
}

DEVICE u32 pushBytes(u32 word, i32 low, i32 high) {
  const auto byteOf = [](i32 value) { return u8(value < -128 ? -128 : value > 127 ? 127 : value); };
  return word << 16 | byteOf(high) << 8 | byteOf(low);
}
#endif

#if __CUDA_ARCH__ >= 800
DEVICE void mmaM16N8K32(i32 (&c)[4], const Chunk& a, u32 b0, u32 b1) {
  standin::mmaM16N8<4>(c, a, b0, b1);
}

DEVICE void mmaM16N8K16(float (&c)[4], const Chunk& a, u32 b0, u32 b1) {
  standin::Mma<float, 16, 16, 2>{{a.at[0], a.at[1], a.at[2], a.at[3]}, {b0, b1}, {}}.addTo(c);
}

DEVICE void mmaBf16M16N8K16(float (&c)[4], const Chunk& a, u32 b0, u32 b1) {
  using Product = standin::Mma<float, 16, 16, 2, false, standin::Bf16>;
  Product{{a.at[0], a.at[1], a.at[2], a.at[3]}, {b0, b1}, {}}.addTo(c);
}

DEVICE u32 toHalfPair(float low, float high) { return u32(toHalf(high)) << 16 | toHalf(low); }

DEVICE u32 toBf16Pair(float low, float high) {
  const auto narrow = [](float value) {
    return value != value ? 0x7fff : (bitsOf(value) + 0x7fff + (bitsOf(value) >> 16 & 1)) >> 16;
  };
  return narrow(high) << 16 | narrow(low);
}

DEVICE void mmaHalfSumsM16N8K16(u32 (&c)[2], const Chunk& a, u32 b0, u32 b1) {
  float sums[4] = {fromHalf(c[0]), fromHalf(c[0] >> 16), fromHalf(c[1]), fromHalf(c[1] >> 16)};
  mmaM16N8K16(sums, a, b0, b1);
  c[0] = toHalfPair(sums[0], sums[1]);
  c[1] = toHalfPair(sums[2], sums[3]);
}

DEVICE void copyAsync(Chunk* to, const Chunk* from, bool present) {
  standin::checkSharedChunk(to);
  const Chunk value = present ? load<Chunk>(from) : Chunk{};
  standin::startCopy(to, &value);
}

DEVICE void commitCopyGroup() { standin::commitCopies(); }

template <int Pending>
DEVICE void waitCopyGroups() {
  standin::waitCopies(Pending);
}
#endif

#if __CUDA_ARCH__ == 750
DEVICE void mmaM8N8K32(i32& c0, i32& c1, u32 a, u32 b) { standin::mmaM8N8<8>(c0, c1, a, b); }
DEVICE void mmaXorM8N8K128(i32& c0, i32& c1, u32 a, u32 b) {
  standin::mmaM8N8<32, true>(c0, c1, a, b);
}
#elif __CUDA_ARCH__ >= 800 && __CUDA_ARCH__ < 900
DEVICE void mmaM16N8K64(i32 (&c)[4], const Chunk& a, u32 b0, u32 b1) {
  standin::mmaM16N8<8>(c, a, b0, b1);
}
#endif

#if __CUDA_ARCH__ >= 800 && __CUDA_ARCH__ < 1000
DEVICE void mmaAndM16N8K256(i32 (&c)[4], const Chunk& a, u32 b0, u32 b1) {
  standin::mmaM16N8<32>(c, a, b0, b1);
}
#endif
