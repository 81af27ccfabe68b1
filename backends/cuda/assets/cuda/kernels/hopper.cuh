// Wrappers of the instructions that only sm_90a has: barriers in shared memory, the tensor copy
// engine (TMA) and warpgroup products (wgmma). A module that includes this header is built and
// loaded for Hopper alone. The tests' stand-in driver replaces it, as it does instructions.cuh.
#pragma once
#include "instructions.cuh"
#include "wgmma-types.cuh"

DEVICE u32 sharedAddress(const void* pointer) { return __cvta_generic_to_shared(pointer); }

// One thread initialises a barrier. Call `fenceForAsync` and synchronise the block before its use.
DEVICE void initBarrier(Barrier& barrier, u32 arrivals) {
  asm volatile("mbarrier.init.shared::cta.b64 [%0], %1;" ::"r"(sharedAddress(&barrier)),
               "r"(arrivals)
               : "memory");
}

DEVICE void arrive(Barrier& barrier) {
  asm volatile("mbarrier.arrive.shared::cta.b64 _, [%0];" ::"r"(sharedAddress(&barrier))
               : "memory");
}

// The phase then also lasts until `loadBox` has delivered so many more bytes.
DEVICE void arriveExpecting(Barrier& barrier, u32 bytes) {
  asm volatile(
      "mbarrier.arrive.expect_tx.shared::cta.b64 _, [%0], %1;" ::"r"(sharedAddress(&barrier)),
      "r"(bytes)
      : "memory");
}

// Waits for the end of the phase of this parity. The first phase has parity 0, so on a new barrier
// a wait for 1 returns at once.
DEVICE void awaitPhase(Barrier& barrier, u32 parity) {
  asm volatile(
      "{\n.reg .pred ended;\nwaiting:\n"
      "mbarrier.try_wait.parity.shared::cta.b64 ended, [%0], %1;\n"
      "@!ended bra waiting;\n}" ::"r"(sharedAddress(&barrier)),
      "r"(parity)
      : "memory");
}

// Makes this thread's writes to shared memory visible to TMA and wgmma.
DEVICE void fenceForAsync() { asm volatile("fence.proxy.async.shared::cta;" ::: "memory"); }

// Starts to copy the box at (x, y, z). Elements outside the tensor arrive as zeros, and count.
DEVICE void loadBox(void* to, const TensorMap& map, u32 x, u32 y, u32 z, Barrier& barrier) {
  asm volatile(
      "cp.async.bulk.tensor.3d.shared::cluster.global.mbarrier::complete_tx::bytes "
      "[%0], [%1, {%2, %3, %4}], [%5];" ::"r"(sharedAddress(to)),
      "l"(&map), "r"(x), "r"(y), "r"(z), "r"(sharedAddress(&barrier))
      : "memory");
}

// Starts the opposite copy, which leaves out what lies outside the tensor.
DEVICE void storeBox(const TensorMap& map, u32 x, u32 y, u32 z, const void* from) {
  asm volatile(
      "cp.async.bulk.tensor.3d.global.shared::cta.bulk_group [%0, {%1, %2, %3}], [%4];\n"
      "cp.async.bulk.commit_group;" ::"l"(&map),
      "r"(x), "r"(y), "r"(z), "r"(sharedAddress(from))
      : "memory");
}

// Waits until all but this thread's latest `Pending` stores have read their shared memory.
template <int Pending>
DEVICE void awaitStoredBoxes() {
  asm volatile("cp.async.bulk.wait_group.read %0;" ::"n"(Pending) : "memory");
}

// A LARGE_KERNEL whose blocks 2i and 2i + 1 run side by side, as a cluster. Both must make the same
// calls of the three functions below, and neither may end while the other can still arrive in it.
#define PAIRED_KERNEL(name, Params, threads, blocks, kibibytes)                           \
  extern "C" __global__ void __cluster_dims__(2, 1, 1) __launch_bounds__(threads, blocks) \
      name(const IN_PLACE Params p)

// Synchronises both blocks, and shows each the barriers that the other has initialised.
DEVICE void syncPair() {
  asm volatile(
      "fence.mbarrier_init.release.cluster;\nbarrier.cluster.arrive;\nbarrier.cluster.wait;" ::
          : "memory");
}

// Arrives at this barrier of the pair's block 0 or 1.
DEVICE void arriveInPair(Barrier& barrier, u32 block) {
  asm volatile(
      "{\n.reg .b32 there;\nmapa.shared::cluster.u32 there, %0, %1;\n"
      "mbarrier.arrive.shared::cluster.b64 _, [there];\n}" ::"r"(sharedAddress(&barrier)),
      "r"(block)
      : "memory");
}

// `loadBox` of a box that both blocks want: the block `loader` reads it, and both receive it.
DEVICE void loadBoxForPair(void* to, const TensorMap& map, u32 x, u32 y, u32 z, Barrier& barrier,
                           u32 loader) {
  if (blockIndex() % 2 != loader) return;
  asm volatile(
      "cp.async.bulk.tensor.3d.shared::cluster.global.mbarrier::complete_tx::bytes"
      ".multicast::cluster [%0], [%1, {%2, %3, %4}], [%5], %6;" ::"r"(sharedAddress(to)),
      "l"(&map), "r"(x), "r"(y), "r"(z), "r"(sharedAddress(&barrier)), "h"(u16(3))
      : "memory");
}

// Fetches a map ahead of its first use.
DEVICE void prefetchMap(const TensorMap& map) {
  asm volatile("prefetch.tensormap [%0];" ::"l"(&map) : "memory");
}

// A whole warpgroup gives up registers, or takes those that another has given up.
template <u32 Count>
DEVICE void shrinkRegisters() {
  asm volatile("setmaxnreg.dec.sync.aligned.u32 %0;" ::"n"(Count));
}

template <u32 Count>
DEVICE void growRegisters() {
  asm volatile("setmaxnreg.inc.sync.aligned.u32 %0;" ::"n"(Count));
}

// A group of products lies between these two. Its registers are the hardware's until it is awaited.
DEVICE void beginProducts() { asm volatile("wgmma.fence.sync.aligned;" ::: "memory"); }
DEVICE void commitProducts() { asm volatile("wgmma.commit_group.sync.aligned;" ::: "memory"); }

template <int Pending>
DEVICE void awaitProducts() {
  asm volatile("wgmma.wait_group.sync.aligned %0;" ::"n"(Pending) : "memory");
}

// Keeps the compiler from moving a use of a sum across a neighbouring `awaitProducts`.
DEVICE void pinRegister(float& sum) { asm volatile("" : "+f"(sum)::"memory"); }
DEVICE void pinRegister(i32& sum) { asm volatile("" : "+r"(sum)::"memory"); }

// wgmma(Kind{}, sums, a, b, adds): sums [64, N] = a [64, 32 bytes] * transpose(b [N, 32 bytes]),
// plus what they held if `adds`. Warp w of the warpgroup has rows 16w to 16w + 15, and a thread
// N / 2 sums: four for each 8 columns, as `mma` lays them out. `a` is a descriptor, or the warp's
// fragment as in `mma`. Template arguments say which 16-bit sides are transposed.
// clang-format off
#define SUMS_4(kind, i) kind(sums[i]), kind(sums[i + 1]), kind(sums[i + 2]), kind(sums[i + 3])
#define SUMS_16(kind, i) SUMS_4(kind, i), SUMS_4(kind, i + 4), SUMS_4(kind, i + 8), SUMS_4(kind, i + 12)
#define SUMS_32(kind, i) SUMS_16(kind, i), SUMS_16(kind, i + 16)
#define SUMS_64(kind, i) SUMS_32(kind, i), SUMS_32(kind, i + 32)
#define SUMS_96(kind, i) SUMS_64(kind, i), SUMS_32(kind, i + 64)
#define SUMS_128(kind, i) SUMS_64(kind, i), SUMS_64(kind, i + 64)
#define TEN(d) "%" #d "0, %" #d "1, %" #d "2, %" #d "3, %" #d "4, %" #d "5, %" #d "6, %" #d "7, %" #d "8, %" #d "9, "
#define NAMES_16 TEN() "%10, %11, %12, %13, %14, %15"
#define NAMES_32 TEN() TEN(1) TEN(2) "%30, %31"
#define NAMES_64 TEN() TEN(1) TEN(2) TEN(3) TEN(4) TEN(5) "%60, %61, %62, %63"
#define NAMES_96 TEN() TEN(1) TEN(2) TEN(3) TEN(4) TEN(5) TEN(6) TEN(7) TEN(8) "%90, %91, %92, %93, %94, %95"
#define NAMES_128 TEN() TEN(1) TEN(2) TEN(3) TEN(4) TEN(5) TEN(6) TEN(7) TEN(8) TEN(9) TEN(10) TEN(11) \
  "%120, %121, %122, %123, %124, %125, %126, %127"

#define WGMMA_TEXT(n, count, types, a, b, adds, tail) \
  "{\n.reg .pred adds;\nsetp.ne.b32 adds, %" #adds ", 0;\n" \
  "wgmma.mma_async.sync.aligned.m64n" #n types " {" NAMES_##count "}, " a ", %" #b ", adds" tail ";\n}"

// The operands after the sums are numbered from `b` on, and the tails name the last two.
#define WGMMA_KIND(Kind, Sum, kind, types, tail, fragmentTail, n, count, b, adds, a0, a1, a2, a3) \
  template <bool TransposedA = false, bool TransposedB = false> \
  DEVICE void wgmma(Kind, Sum (&sums)[count], u64 left, u64 right, bool isAdded) { \
    asm volatile(WGMMA_TEXT(n, count, types, "%" #a0, b, adds, tail) : SUMS_##count(kind, 0) \
                 : "l"(right), "r"(u32(isAdded)), "l"(left), "n"(int(TransposedA)), "n"(int(TransposedB))); \
  } \
  template <bool TransposedB = false> \
  DEVICE void wgmma(Kind, Sum (&sums)[count], const Chunk& left, u64 right, bool isAdded) { \
    asm volatile(WGMMA_TEXT(n, count, types, "{%" #a0 ", %" #a1 ", %" #a2 ", %" #a3 "}", b, adds, fragmentTail) \
                 : SUMS_##count(kind, 0) \
                 : "l"(right), "r"(u32(isAdded)), "r"(left.at[0]), "r"(left.at[1]), "r"(left.at[2]), \
                   "r"(left.at[3]), "n"(int(TransposedB))); \
  }

#define WGMMA(n, count, b, adds, a0, a1, a2, a3, last) \
  WGMMA_KIND(WgmmaInt8, i32, "+r", "k32.s32.s8.s8", "", "", n, count, b, adds, a0, a1, a2, a3) \
  WGMMA_KIND(WgmmaInt1, i32, "+r", "k256.s32.b1.b1.and.popc", "", "", n, count, b, adds, a0, a1, a2, a3) \
  WGMMA_KIND(WgmmaBf16, float, "+f", "k16.f32.bf16.bf16", ", 1, 1, %" #a1 ", %" #a2, ", 1, 1, %" #last, n, count, b, adds, a0, a1, a2, a3) \
  WGMMA_KIND(WgmmaF16, float, "+f", "k16.f32.f16.f16", ", 1, 1, %" #a1 ", %" #a2, ", 1, 1, %" #last, n, count, b, adds, a0, a1, a2, a3)

WGMMA(32, 16, 16, 17, 18, 19, 20, 21, 22)
WGMMA(64, 32, 32, 33, 34, 35, 36, 37, 38)
WGMMA(128, 64, 64, 65, 66, 67, 68, 69, 70)
WGMMA(192, 96, 96, 97, 98, 99, 100, 101, 102)
WGMMA(256, 128, 128, 129, 130, 131, 132, 133, 134)
// clang-format on
