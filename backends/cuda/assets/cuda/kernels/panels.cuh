// Panels: slices of a packed matrix, four chunks deep, on their way through shared memory.
#pragma once
#include "common.cuh"

constexpr u32 panelChunks = 4;
constexpr bool hasAsyncCopy = __CUDA_ARCH__ >= 800;

// Permutes each row's chunks, so that any one chunk of 8 neighbouring rows covers all 32 banks.
DEVICE u32 panelSlot(u32 row, u32 chunk) { return row * panelChunks + (chunk ^ (row / 2 % 4)); }

template <u32 Rows>
struct Panel {
  Chunk slots[Rows * panelChunks];

  // `row` is a multiple of 8.
  DEVICE const Chunk* from(u32 row) const { return slots + row * panelChunks; }
};

// Rows in global memory. Whatever lies outside them reads as zero.
struct PackedRows {
  const Chunk* data;
  u32 rows;
  u32 chunks;
};

struct SameOrder {
  DEVICE u32 operator()(u32 row) const { return row; }
};

// A block's copy into a panel. It is asynchronous where the GPU can do that; elsewhere it waits in
// registers between `start` and `finish`. Either way, work placed between the two hides its
// latency.
template <u32 Rows, u32 Threads>
struct PanelCopy {
  static constexpr u32 rowsAtOnce = Threads / panelChunks, steps = Rows / rowsAtOnce;
  Chunk held[steps];

  // Row r of the panel is row `sourceRow(r)` of the source.
  template <class Order = SameOrder>
  DEVICE void start([[maybe_unused]] Panel<Rows>& panel, PackedRows source, u32 panelIndex,
                    Order sourceRow = {}) {
    const u32 chunk = panelIndex * panelChunks + threadIndex() % panelChunks;
#pragma unroll
    for (u32 step = 0; step < steps; step++) {
      const u32 row = sourceRow(step * rowsAtOnce + threadIndex() / panelChunks);
      const bool present = row < source.rows && chunk < source.chunks;
      const Chunk* from = source.data + (present ? row * source.chunks + chunk : 0);
#if __CUDA_ARCH__ >= 800
      copyAsync(slot(panel, step), from, present);
#else
      held[step] = present ? load<Chunk>(from) : Chunk{};
#endif
    }
  }

  DEVICE void finish([[maybe_unused]] Panel<Rows>& panel) const {
#if __CUDA_ARCH__ < 800
#pragma unroll
    for (u32 step = 0; step < steps; step++) store(slot(panel, step), held[step]);
#endif
  }

  static DEVICE Chunk* slot(Panel<Rows>& panel, u32 step) {
    return panel.slots + step * Threads +
           panelSlot(threadIndex() / panelChunks, threadIndex() % panelChunks);
  }
};

template <u32 Threads, u32 Rows, class Order = SameOrder>
DEVICE void copyPanel(Panel<Rows>& panel, PackedRows source, u32 panelIndex, Order order = {}) {
  PanelCopy<Rows, Threads> copy;
  copy.start(panel, source, panelIndex, order);
  copy.finish(panel);
}

// Closes a group of copies.
DEVICE void commitPanels() {
#if __CUDA_ARCH__ >= 800
  commitCopyGroup();
#endif
}

// A barrier, after which all but the latest `Pending` groups of copies can be read.
template <int Pending = 0>
DEVICE void awaitPanels() {
#if __CUDA_ARCH__ >= 800
  waitCopyGroups<Pending>();
#endif
  syncBlock();
}
