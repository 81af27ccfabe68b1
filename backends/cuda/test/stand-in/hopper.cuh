// The stand-in's version of the kernels' hopper.cuh. hopper.cc does the work.
#pragma once
#include "instructions.cuh"
#include "wgmma-types.cuh"

DEVICE u32 sharedAddress(const void* pointer) { return standin::largeSharedAddress(pointer); }

DEVICE void initBarrier(Barrier& barrier, u32 arrivals) {
  standin::initBarrier(&barrier, arrivals);
}
DEVICE void arrive(Barrier& barrier) { standin::arrive(&barrier, 0); }
DEVICE void arriveExpecting(Barrier& barrier, u32 bytes) { standin::arrive(&barrier, bytes); }
DEVICE void awaitPhase(Barrier& barrier, u32 parity) { standin::awaitPhase(&barrier, parity); }
DEVICE void fenceForAsync() {}

DEVICE void loadBox(void* to, const TensorMap& map, u32 x, u32 y, u32 z, Barrier& barrier) {
  standin::loadBox({&map, to, {x, y, z}}, &barrier);
}

DEVICE void storeBox(const TensorMap& map, u32 x, u32 y, u32 z, const void* from) {
  standin::storeBox({&map, const_cast<void*>(from), {x, y, z}});
}

template <int Pending>
DEVICE void awaitStoredBoxes() {
  standin::awaitStoredBoxes(Pending);
}

// Blocks run one at a time here, so each block of a pair plays the other's part too.
#define PAIRED_KERNEL LARGE_KERNEL
DEVICE void syncPair() { syncBlock(); }
DEVICE void arriveInPair(Barrier& barrier, u32) { arrive(barrier); }

DEVICE void loadBoxForPair(void* to, const TensorMap& map, u32 x, u32 y, u32 z, Barrier& barrier,
                           u32) {
  loadBox(to, map, x, y, z, barrier);
}

DEVICE void prefetchMap(const TensorMap&) {}

template <u32 Count>
DEVICE void shrinkRegisters() {}

template <u32 Count>
DEVICE void growRegisters() {}

DEVICE void beginProducts() {}
DEVICE void commitProducts() { standin::commitProducts(); }

template <int Pending>
DEVICE void awaitProducts() {
  standin::awaitProducts(Pending);
}

DEVICE void pinRegister(float&) {}
DEVICE void pinRegister(i32&) {}

namespace standin {

constexpr Elements elementsOf(WgmmaInt8) { return Elements::int8; }
constexpr Elements elementsOf(WgmmaInt1) { return Elements::int1; }
constexpr Elements elementsOf(WgmmaBf16) { return Elements::bf16; }
constexpr Elements elementsOf(WgmmaF16) { return Elements::f16; }

}  // namespace standin

template <bool TransposedA = false, bool TransposedB = false, class Kind, u32 Count>
DEVICE void wgmma(Kind kind, typename Kind::Sum (&sums)[Count], u64 a, u64 b, bool adds) {
  standin::startProduct(
      {standin::elementsOf(kind), sums, 2 * Count, a, b, {}, TransposedA, TransposedB, adds});
}

template <bool TransposedB = false, class Kind, u32 Count>
DEVICE void wgmma(Kind kind, typename Kind::Sum (&sums)[Count], const Chunk& a, u64 b, bool adds) {
  const auto [a0, a1, a2, a3] = a.at;
  standin::startProduct({standin::elementsOf(kind),
                         sums,
                         2 * Count,
                         0,
                         b,
                         {a0, a1, a2, a3},
                         false,
                         TransposedB,
                         adds});
}
