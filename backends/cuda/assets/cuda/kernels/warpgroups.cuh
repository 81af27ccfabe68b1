// What Hopper's kernels are built from: tiles that TMA and wgmma both understand, and a ring of
// stages that one thread fills while warpgroups multiply.
#pragma once
#include "common.cuh"
#include "hopper.cuh"

constexpr u32 warpgroupThreads = 128;

// The shuffle tells the compiler that the whole warp agrees.
DEVICE u32 warpgroupIndex() { return shuffle(threadIndex() / warpgroupThreads, 0); }

template <class Sum, u32 Count>
DEVICE void pinRegisters(Sum (&sums)[Count]) {
#pragma unroll
  for (u32 i = 0; i < Count; i++) pinRegister(sums[i]);
}

// A box in shared memory, with the chunks of each row permuted as a tensor map of that row length
// permutes them.
template <u32 Rows, u32 RowBytes = 128>
struct alignas(8 * RowBytes) SwizzledTile {
  static constexpr u32 rowChunks = RowBytes / sizeof(Chunk);
  Chunk slots[Rows * rowChunks];

  DEVICE Chunk* chunk(u32 row, u32 index) {
    return slots + row * rowChunks + (index ^ row * rowChunks / 8 % rowChunks);
  }

  // The side of a product that starts at `row`, a multiple of 8, and 32 bytes deeper for each step.
  DEVICE u64 rowsFrom(u32 row, u32 step) const {
    return descriptor(0) + row * rowChunks + 2 * step;
  }

  // A transposed 16-bit side, whose rows here are the summed axis: 16 of them for each step. A side
  // that is wider than a row goes on in the tiles that follow this one.
  DEVICE u64 columnsAt(u32 step) const { return descriptor(sizeof slots) + 16 * step * rowChunks; }

 private:
  DEVICE u64 descriptor(u32 leadingBytes) const {
    constexpr u64 swizzle = RowBytes == 128 ? 1 : RowBytes == 64 ? 2 : 3, stride = 8 * rowChunks;
    return swizzle << 62 | stride << 32 |
           (leadingBytes / 16 << 16 | sharedAddress(this) / 16 % 0x4000);
  }
};

// Where a producer or a consumer is in a ring.
template <u32 Stages>
struct RingPlace {
  u32 stage = 0, parity = 0;

  DEVICE void advance() {
    if (++stage < Stages) return;
    stage = 0;
    parity ^= 1;
  }

  DEVICE void skip(u32 steps) {
    parity ^= (stage + steps) / Stages % 2;
    stage = (stage + steps) % Stages;
  }
};

// The barriers of a ring. A consumer may be at most one lap behind the producer's waits, and no
// lap ahead of them.
template <u32 Stages>
struct Ring {
  using Place = RingPlace<Stages>;
  Barrier filled[Stages], emptied[Stages];

  DEVICE void init(u32 consumerWarps) {
    for (u32 stage = 0; stage < Stages; stage++) {
      initBarrier(filled[stage], 1);
      initBarrier(emptied[stage], consumerWarps);
    }
  }

  // For the producer: waits until the stage is free, and gives the barrier for its loads.
  DEVICE Barrier& claim(Place place, u32 bytes) {
    awaitPhase(emptied[place.stage], place.parity ^ 1);
    arriveExpecting(filled[place.stage], bytes);
    return filled[place.stage];
  }

  DEVICE void await(Place place) { awaitPhase(filled[place.stage], place.parity); }

  // For each consumer warp, once all its lanes are done with the stage.
  DEVICE void release(u32 stage) {
    if (laneIndex() == 0) arrive(emptied[stage]);
  }
};
