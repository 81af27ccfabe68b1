// A block's way through the depth of its tile: a ring of panels, filled ahead of the products.
#pragma once
#include "warp-product.cuh"

// The rows from `first` on, of one of a batch of matrices.
struct SidePlace {
  const Chunk* data;
  u32 rows, chunks, depth, matrix, first;
};

// A side that is stored as rows along the summed axis.
template <u32 Rows, u32 Threads>
struct RowSide {
  PackedRows source;
  PanelCopy<Rows, Threads> copy;

  DEVICE RowSide(SidePlace at)
      : source{at.data + (at.matrix * at.rows + at.first) * at.chunks, at.rows - at.first,
               at.chunks},
        copy{} {}

  DEVICE void start(Panel<Rows>& panel, u32 index) { copy.start(panel, source, index); }
  DEVICE void finish(Panel<Rows>& panel) const { copy.finish(panel); }

#if __CUDA_ARCH__ >= 800
  // This lane names the 8 x 8 matrix at `row` and `chunk`.
  static DEVICE Chunk matrices(const Panel<Rows>& panel, u32 row, u32 chunk) {
    return loadMatrices(panel.from(row) + panelSlot(laneIndex() % 8, chunk));
  }
#endif
};

#if __CUDA_ARCH__ >= 800
// A 16-bit side that is stored [depth, rows], in lines of whole chunks. Its panels are too.
template <u32 Rows, u32 Threads>
struct ColumnSide {
  static constexpr u32 lines = 8 * panelChunks, lineChunks = Rows / 8;
  const Chunk* data;
  u32 stride, depth;
  bool inside;

  DEVICE ColumnSide(SidePlace at) : stride(at.rows / 8), depth(at.depth) {
    const u32 chunk = at.first / 8 + threadIndex() % lineChunks;
    inside = chunk < stride;
    data = at.data + (inside ? at.matrix * depth * stride + chunk : 0);
  }

  static DEVICE u32 slot(u32 line, u32 chunk) { return line * lineChunks + (chunk ^ line % 8); }

  DEVICE void start(Panel<Rows>& panel, u32 index) const {
#pragma unroll
    for (u32 step = 0; step < lines * lineChunks / Threads; step++) {
      const u32 line = step * Threads / lineChunks + threadIndex() / lineChunks;
      const bool present = inside && index * lines + line < depth;
      copyAsync(panel.slots + slot(line, threadIndex() % lineChunks),
                data + (present ? (index * lines + line) * stride : 0), present);
    }
  }

  DEVICE void finish(Panel<Rows>&) const {}

  static DEVICE Chunk matrices(const Panel<Rows>& panel, u32 row, u32 chunk) {
    return loadMatricesTransposed(panel.slots + slot(8 * chunk + laneIndex() % 8, row / 8));
  }
};
#endif

// Calls `use` with the side of the right type.
template <class Element, u32 Rows, u32 Threads, class Use>
DEVICE void withSide([[maybe_unused]] bool transposed, SidePlace at, Use use) {
#if __CUDA_ARCH__ >= 800
  if constexpr (Element::perWord == 2) {
    if (transposed) return use(ColumnSide<Rows, Threads>(at));
  }
#endif
  use(RowSide<Rows, Threads>(at));
}

// Two rows of warps share a tile of Rows x Cols sums. Each holds M x N tiles of `mma`.
template <class Element, u32 Rows, u32 Cols, u32 N, u32 Stages>
struct PanelPipeline {
  static constexpr u32 M = Rows / 32, threads = 8 * Cols / N;
  // With so many sums a block has its multiprocessor to itself, and no other hides its waits.
  static constexpr bool isAlone = N == 8;
  using Sums = typename Element::Sum[M][N][4];
  struct Panels {
    Panel<Rows> a[Stages];
    Panel<Cols> b[Stages];
  };

  static DEVICE u32 warpRow() { return warpIndex() % 2 * 16 * M; }
  static DEVICE u32 warpCol() { return warpIndex() / 2 * 8 * N; }

#if __CUDA_ARCH__ >= 800
  // A warp's part of one half of a panel.
  template <class A, class B>
  struct Fragments {
    Chunk a[M], b[N / 2];

    DEVICE Fragments(const Panels& panels, u32 stage, u32 half) {
      const u32 low = laneIndex() / 8 % 2, high = laneIndex() / 16;
#pragma unroll
      for (u32 i = 0; i < M; i++) {
        a[i] = A::matrices(panels.a[stage], warpRow() + 16 * i + 8 * low, 2 * half + high);
      }
#pragma unroll
      for (u32 j = 0; j < N / 2; j++) {
        b[j] = B::matrices(panels.b[stage], warpCol() + 16 * j + 8 * high, 2 * half + low);
      }
    }

    DEVICE void addTo(Sums& sums) const {
#pragma unroll
      for (u32 j = 0; j < N; j++) {
#pragma unroll
        for (u32 i = 0; i < M; i++) {
          mma(Element{}, sums[i][j], a[i], b[j / 2].at[j % 2 * 2], b[j / 2].at[j % 2 * 2 + 1]);
        }
      }
    }
  };
#endif

  // Adds the panels from `first` up to `end`. No branch guards the last copies, which are never
  // used: past a row they only write zeros.
  template <class A, class B>
  static DEVICE void add(Sums& sums, Panels& panels, A a, B b, u32 first, u32 end) {
    const auto startCopies = [&](u32 stage, u32 panel) {
      a.start(panels.a[stage], panel);
      b.start(panels.b[stage], panel);
      commitPanels();
    };
    const auto finishCopies = [&](u32 stage) {
      a.finish(panels.a[stage]);
      b.finish(panels.b[stage]);
    };
#pragma unroll
    for (u32 stage = 0; stage + 1 < Stages; stage++) {
      startCopies(stage, first + stage);
      finishCopies(stage);
    }
    u32 reading = 0, writing = Stages - 1;
    const auto advance = [&] {
      writing = reading;
      reading = reading + 1 == Stages ? 0 : reading + 1;
    };
    if constexpr (isAlone) {
#if __CUDA_ARCH__ >= 800
      // Each half's fragments are loaded during the products of the half before it.
      awaitPanels<Stages - 2>();
      Fragments<A, B> front(panels, 0, 0);
#pragma unroll 1
      for (u32 panel = first; panel < end; panel++) {
        const Fragments<A, B> back(panels, reading, 1);
        startCopies(writing, panel + Stages - 1);
        front.addTo(sums);
        advance();
        awaitPanels<Stages - 2>();
        front = {panels, reading, 0};
        back.addTo(sums);
      }
#endif
    } else {
#pragma unroll 1
      for (u32 panel = first; panel < end; panel++, advance()) {
        awaitPanels<Stages - 2>();
        startCopies(writing, panel + Stages - 1);
        addStage<A, B>(sums, panels, reading);
        finishCopies(writing);
      }
    }
    // No copy may still be under way when the block gives up its shared memory.
    awaitPanels();
  }

  template <class A, class B>
  static DEVICE void addStage(Sums& sums, const Panels& panels, u32 stage) {
    if constexpr (Element::tensorCores && hasAsyncCopy) {
#if __CUDA_ARCH__ >= 800
#pragma unroll
      for (u32 half = 0; half < 2; half++) Fragments<A, B>(panels, stage, half).addTo(sums);
#endif
    } else {
      addPanelProduct<Element>(sums, panels.a[stage].from(warpRow()),
                               panels.b[stage].from(warpCol()));
    }
  }
};
