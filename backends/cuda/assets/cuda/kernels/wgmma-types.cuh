// What both versions of hopper.cuh share.
#pragma once
#include "types.cuh"

// How TMA finds boxes in a tensor of three axes. The host makes it, as a field of the parameters.
struct alignas(64) TensorMap {
  u64 opaque[16];
};

// An mbarrier, in shared memory. A phase ends when all have arrived and all bytes have landed.
struct Barrier {
  u64 opaque;
};

// The elements of a warpgroup product.
struct WgmmaInt8 {
  using Sum = i32;
};

// Counts the bits that both sides have.
struct WgmmaInt1 {
  using Sum = i32;
};

struct WgmmaBf16 {
  using Sum = float;
};

struct WgmmaF16 {
  using Sum = float;
};
