// Wrappers of single instructions. The tests' stand-in driver replaces this header and hopper.cuh.
#pragma once
#include "types.cuh"

#define DEVICE __device__ __forceinline__

// TMA takes the address of a parameter, which must then be no copy.
#ifdef __CUDA_ARCH_FEAT_SM90_ALL
#define IN_PLACE __grid_constant__
#else
#define IN_PLACE
#endif

// KERNEL(name, Params, threads of a block[, blocks that must fit a multiprocessor]) { body }
// The host reads this line and the fields of Params from the source. The body calls them `p`.
#define KERNEL(name, Params, ...) \
  extern "C" __global__ void __launch_bounds__(__VA_ARGS__) name(const IN_PLACE Params p)

// The same, with so many KiB for `largeShared`. A GPU that has fewer does not get the kernel.
#define LARGE_KERNEL(name, Params, threads, blocks, kibibytes) KERNEL(name, Params, threads, blocks)

DEVICE u32 threadIndex() { return threadIdx.x; }
DEVICE u32 blockIndex() { return blockIdx.x; }
DEVICE u32 blockThreads() { return blockDim.x; }
DEVICE void syncBlock() { __syncthreads(); }
DEVICE void syncWarp() { __syncwarp(); }

// The block's one instance of T in shared memory, uninitialised.
template <class T>
DEVICE T& shared() {
  __shared__ T instance;
  return instance;
}

// The shared memory of a LARGE_KERNEL, which may pass the 48 KiB that `shared` is limited to.
template <class T>
DEVICE T& largeShared() {
  extern __shared__ __align__(1024) u8 largeSharedBytes[];
  return *reinterpret_cast<T*>(largeSharedBytes);
}

template <class T>
DEVICE T load(const void* address) {
  return *static_cast<const T*>(address);
}

template <class T>
DEVICE void store(void* address, const T& value) {
  *static_cast<T*>(address) = value;
}

// For data that the kernel never writes, so that the load can move ahead of its stores.
DEVICE float loadReadOnly(const float* address) { return __ldg(address); }

DEVICE void raiseAtomically(u32* address, u32 value) { atomicMax(address, value); }
DEVICE void addAtomically(float* address, float value) { atomicAdd(address, value); }

// Gives the value before. `fenceDevice` orders a thread's writes before it for all other blocks.
DEVICE u32 countAtomically(u32* address, u32 value) { return atomicAdd(address, value); }
DEVICE void fenceDevice() { __threadfence(); }

// Sets the bits under `mask` to `bits`, which has no others.
DEVICE void replaceAtomically(u32* address, u32 mask, u32 bits) {
  atomicAnd(address, ~mask);
  atomicOr(address, bits);
}

// All 32 lanes must take part in shuffles, matrix loads and matrix products.
DEVICE u32 shuffle(u32 value, u32 lane) { return __shfl_sync(~0u, value, lane); }
DEVICE u32 shuffleXor(u32 value, u32 mask) { return __shfl_xor_sync(~0u, value, mask); }
DEVICE bool anyLane(bool holds) { return __any_sync(~0u, holds); }

DEVICE u32 bitsOf(float value) { return __float_as_uint(value); }
DEVICE float floatOf(u32 bits) { return __uint_as_float(bits); }
DEVICE i32 roundToEven(float value) { return __float2int_rn(value); }
DEVICE i32 roundDown(float value) { return __float2int_rd(value); }
DEVICE float multiplyUnfused(float a, float b) { return __fmul_rn(a, b); }
DEVICE i32 countBits(u32 word) { return __popc(word); }
DEVICE u32 funnelRight(u32 low, u32 high, u32 shift) { return __funnelshift_r(low, high, shift); }

// Each nibble of `selector` picks one of the eight bytes, or with 8 added that byte's sign.
DEVICE u32 pickBytes(u32 low, u32 high, u32 selector) {
  asm("prmt.b32 %0, %0, %1, %2;" : "+r"(low) : "r"(high), "r"(selector));
  return low;
}

// These two take subnormals as 0, and are within 2 units in the last place.
DEVICE float fastInverse(float value) {
  asm("rcp.approx.ftz.f32 %0, %0;" : "+f"(value));
  return value;
}

DEVICE float fastInverseSqrt(float value) {
  asm("rsqrt.approx.ftz.f32 %0, %0;" : "+f"(value));
  return value;
}

// These three are within 2 units in the last place, and have no slow path.
DEVICE float fastDivide(float a, float b) {
  asm("div.full.f32 %0, %0, %1;" : "+f"(a) : "f"(b));
  return a;
}

DEVICE float fastSqrt(float value) {
  asm("sqrt.approx.f32 %0, %0;" : "+f"(value));
  return value;
}

DEVICE float fastExp2(float value) {
  asm("ex2.approx.ftz.f32 %0, %0;" : "+f"(value));
  return value;
}

DEVICE u16 toHalf(float value) {
  u16 bits;
  asm("cvt.rn.f16.f32 %0, %1;" : "=h"(bits) : "f"(value));
  return bits;
}

DEVICE float fromHalf(u16 bits) {
  float value;
  asm("cvt.f32.f16 %0, %1;" : "=f"(value) : "h"(bits));
  return value;
}

DEVICE i32 dp4a(u32 a, u32 b, i32 sum) {
  asm("dp4a.s32.s32 %0, %1, %2, %0;" : "+r"(sum) : "r"(a), "r"(b));
  return sum;
}

#if __CUDA_ARCH__ >= 750
// Lanes 8i to 8i + 7 name the rows of matrix i. Lane 4r + w receives word w of each row r.
DEVICE Chunk loadMatrices(const Chunk* row) {
  Chunk words;
  asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0, %1, %2, %3}, [%4];"
               : "=r"(words.at[0]), "=r"(words.at[1]), "=r"(words.at[2]), "=r"(words.at[3])
               : "r"(u32(__cvta_generic_to_shared(row)))
               : "memory");
  return words;
}

// The same, but lane 4c + w receives the 16-bit elements c of rows 2w and 2w + 1.
DEVICE Chunk loadMatricesTransposed(const Chunk* row) {
  Chunk words;
  asm volatile("ldmatrix.sync.aligned.m8n8.x4.trans.shared.b16 {%0, %1, %2, %3}, [%4];"
               : "=r"(words.at[0]), "=r"(words.at[1]), "=r"(words.at[2]), "=r"(words.at[3])
               : "r"(u32(__cvta_generic_to_shared(row)))
               : "memory");
  return words;
}

DEVICE void mmaM8N8K16(i32& c0, i32& c1, u32 a, u32 b) {
  asm volatile("mma.sync.aligned.m8n8k16.row.col.s32.s8.s8.s32 {%0, %1}, {%2}, {%3}, {%0, %1};"
               : "+r"(c0), "+r"(c1)
               : "r"(a), "r"(b));
}

DEVICE void mmaM16N8K8(float (&c)[4], u32 a0, u32 a1, u32 b) {
  asm volatile(
      "mma.sync.aligned.m16n8k8.row.col.f32.f16.f16.f32 "
      "{%0, %1, %2, %3}, {%4, %5}, {%6}, {%0, %1, %2, %3};"
      : "+f"(c[0]), "+f"(c[1]), "+f"(c[2]), "+f"(c[3])
      : "r"(a0), "r"(a1), "r"(b));
}

// With sums of f16, two to a word.
DEVICE void mmaHalfSumsM16N8K8(u32 (&c)[2], u32 a0, u32 a1, u32 b) {
  asm volatile(
      "mma.sync.aligned.m16n8k8.row.col.f16.f16.f16.f16 {%0, %1}, {%2, %3}, {%4}, {%0, %1};"
      : "+r"(c[0]), "+r"(c[1])
      : "r"(a0), "r"(a1), "r"(b));
}

// Moves the low half of `word` up, and puts two saturated signed bytes below it. From sm_86 the
// same instruction also does a `roundToEven` of each.
DEVICE u32 pushBytes(u32 word, i32 low, i32 high) {
  asm("cvt.pack.sat.s8.s32.b32 %0, %1, %2, %0;" : "+r"(word) : "r"(high), "r"(low));
  return word;
}
#endif

#if __CUDA_ARCH__ >= 800
DEVICE void mmaM16N8K32(i32 (&c)[4], const Chunk& a, u32 b0, u32 b1) {
  asm volatile(
      "mma.sync.aligned.m16n8k32.row.col.s32.s8.s8.s32 "
      "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
      : "+r"(c[0]), "+r"(c[1]), "+r"(c[2]), "+r"(c[3])
      : "r"(a.at[0]), "r"(a.at[1]), "r"(a.at[2]), "r"(a.at[3]), "r"(b0), "r"(b1));
}

DEVICE void mmaM16N8K16(float (&c)[4], const Chunk& a, u32 b0, u32 b1) {
  asm volatile(
      "mma.sync.aligned.m16n8k16.row.col.f32.f16.f16.f32 "
      "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
      : "+f"(c[0]), "+f"(c[1]), "+f"(c[2]), "+f"(c[3])
      : "r"(a.at[0]), "r"(a.at[1]), "r"(a.at[2]), "r"(a.at[3]), "r"(b0), "r"(b1));
}

DEVICE void mmaBf16M16N8K16(float (&c)[4], const Chunk& a, u32 b0, u32 b1) {
  asm volatile(
      "mma.sync.aligned.m16n8k16.row.col.f32.bf16.bf16.f32 "
      "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
      : "+f"(c[0]), "+f"(c[1]), "+f"(c[2]), "+f"(c[3])
      : "r"(a.at[0]), "r"(a.at[1]), "r"(a.at[2]), "r"(a.at[3]), "r"(b0), "r"(b1));
}

// With sums of f16, two to a word.
DEVICE void mmaHalfSumsM16N8K16(u32 (&c)[2], const Chunk& a, u32 b0, u32 b1) {
  asm volatile(
      "mma.sync.aligned.m16n8k16.row.col.f16.f16.f16.f16 "
      "{%0, %1}, {%2, %3, %4, %5}, {%6, %7}, {%0, %1};"
      : "+r"(c[0]), "+r"(c[1])
      : "r"(a.at[0]), "r"(a.at[1]), "r"(a.at[2]), "r"(a.at[3]), "r"(b0), "r"(b1));
}

DEVICE u32 toHalfPair(float low, float high) {
  u32 bits;
  asm("cvt.rn.f16x2.f32 %0, %1, %2;" : "=r"(bits) : "f"(high), "f"(low));
  return bits;
}

// NaN becomes 0x7fff.
DEVICE u32 toBf16Pair(float low, float high) {
  u32 bits;
  asm("cvt.rn.bf16x2.f32 %0, %1, %2;" : "=r"(bits) : "f"(high), "f"(low));
  return bits;
}

// Starts a copy from global to shared memory, which writes zeros unless the source is `present`.
DEVICE void copyAsync(Chunk* to, const Chunk* from, bool present) {
  asm volatile("cp.async.cg.shared.global [%0], [%1], 16, %2;"
               :
               : "r"(u32(__cvta_generic_to_shared(to))), "l"(__cvta_generic_to_global(from)),
                 "r"(present ? 16 : 0)
               : "memory");
}

DEVICE void commitCopyGroup() { asm volatile("cp.async.commit_group;" ::: "memory"); }

template <int Pending>
DEVICE void waitCopyGroups() {
  asm volatile("cp.async.wait_group %0;" : : "n"(Pending) : "memory");
}
#endif

// Products of 4-bit codes, and counts of bits. Later GPUs only emulate some of these.
#if __CUDA_ARCH__ == 750
DEVICE void mmaM8N8K32(i32& c0, i32& c1, u32 a, u32 b) {
  asm volatile("mma.sync.aligned.m8n8k32.row.col.s32.s4.s4.s32 {%0, %1}, {%2}, {%3}, {%0, %1};"
               : "+r"(c0), "+r"(c1)
               : "r"(a), "r"(b));
}

DEVICE void mmaXorM8N8K128(i32& c0, i32& c1, u32 a, u32 b) {
  asm volatile(
      "mma.sync.aligned.m8n8k128.row.col.s32.b1.b1.s32.xor.popc {%0, %1}, {%2}, {%3}, {%0, %1};"
      : "+r"(c0), "+r"(c1)
      : "r"(a), "r"(b));
}
#elif __CUDA_ARCH__ >= 800 && __CUDA_ARCH__ < 900
DEVICE void mmaM16N8K64(i32 (&c)[4], const Chunk& a, u32 b0, u32 b1) {
  asm volatile(
      "mma.sync.aligned.m16n8k64.row.col.s32.s4.s4.s32 "
      "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
      : "+r"(c[0]), "+r"(c[1]), "+r"(c[2]), "+r"(c[3])
      : "r"(a.at[0]), "r"(a.at[1]), "r"(a.at[2]), "r"(a.at[3]), "r"(b0), "r"(b1));
}
#endif

#if __CUDA_ARCH__ >= 800 && __CUDA_ARCH__ < 1000
DEVICE void mmaAndM16N8K256(i32 (&c)[4], const Chunk& a, u32 b0, u32 b1) {
  asm volatile(
      "mma.sync.aligned.m16n8k256.row.col.s32.b1.b1.s32.and.popc "
      "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
      : "+r"(c[0]), "+r"(c[1]), "+r"(c[2]), "+r"(c[3])
      : "r"(a.at[0]), "r"(a.at[1]), "r"(a.at[2]), "r"(a.at[3]), "r"(b0), "r"(b1));
}
#endif
