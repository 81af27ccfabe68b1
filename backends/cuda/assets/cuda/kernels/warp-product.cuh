// A warp's products a * transpose(b), on tensor cores where the GPU and the element type allow.
//
// Every path keeps its sums in the layout of `mma`, so that callers need not know which one ran: of
// a 16 x 8 tile, lane 4g + t holds (g, 2t), (g, 2t + 1), (g + 8, 2t) and (g + 8, 2t + 1).
// A fragment of a is two chunks of 16 rows. The same lane holds word t of row g, then of row g + 8,
// for the first chunk and then for the second.
#pragma once
#include "panels.cuh"

DEVICE u32 quadIndex() { return laneIndex() / 4; }
DEVICE u32 quadLane() { return laneIndex() % 4; }

// Stores a lane's two neighbouring results at the even column `col` of a row of `cols`.
template <class T>
DEVICE void storePair(T* row, u32 col, u32 cols, Vector<T, 2> pair) {
  if (cols % 2 == 0) {
    if (col < cols) store(row + col, pair);
  } else {
    if (col < cols) row[col] = pair.at[0];
    if (col + 1 < cols) row[col + 1] = pair.at[1];
  }
}

// The element types. `dot` adds the products of one word of each side.
struct Float32 {
  using Sum = float;
  static constexpr u32 perWord = 1;
  static constexpr bool tensorCores = false;

  static DEVICE float dot(u32 a, u32 b, float sum) { return fmaf(floatOf(a), floatOf(b), sum); }
};

struct Float16 {
  using Sum = float;
  static constexpr u32 perWord = 2;
  static constexpr bool tensorCores = __CUDA_ARCH__ >= 750;

  static DEVICE float dot(u32 a, u32 b, float sum) {
    sum = fmaf(fromHalf(u16(a)), fromHalf(u16(b)), sum);
    return fmaf(fromHalf(u16(a >> 16)), fromHalf(u16(b >> 16)), sum);
  }
};

struct BFloat16 {
  using Sum = float;
  static constexpr u32 perWord = 2;
  static constexpr bool tensorCores = __CUDA_ARCH__ >= 800;

  static DEVICE float dot(u32 a, u32 b, float sum) {
    sum = fmaf(floatOf(a << 16), floatOf(b << 16), sum);
    return fmaf(floatOf(a & 0xffff0000), floatOf(b & 0xffff0000), sum);
  }
};

struct Int8 {
  using Sum = i32;
  static constexpr u32 perWord = 4;
  static constexpr bool tensorCores = __CUDA_ARCH__ >= 750;

  static DEVICE i32 dot(u32 a, u32 b, i32 sum) { return dp4a(a, b, sum); }
};

constexpr bool hasInt4Mma = __CUDA_ARCH__ >= 750 && __CUDA_ARCH__ < 900;
constexpr bool hasInt1Mma = __CUDA_ARCH__ >= 750 && __CUDA_ARCH__ < 1000;

// Only for tensor cores: other GPUs do better with a byte for each code.
struct Int4 {
  using Sum = i32;
  static constexpr u32 perWord = 8;
  static constexpr bool tensorCores = hasInt4Mma;
};

// Codes are -1 and 0, so a sum counts the bits that both sides have.
struct Int1 {
  using Sum = i32;
  static constexpr u32 perWord = 32;
  static constexpr bool tensorCores = hasInt1Mma;

  static DEVICE i32 dot(u32 a, u32 b, i32 sum) { return sum + countBits(a & b); }
};

// Turing's tensor cores can only count the bits that differ.
constexpr bool countsDifferences = __CUDA_ARCH__ == 750;

#if __CUDA_ARCH__ >= 800
DEVICE void mma(Int8, i32 (&sums)[4], const Chunk& a, u32 b0, u32 b1) {
  mmaM16N8K32(sums, a, b0, b1);
}
DEVICE void mma(Float16, float (&sums)[4], const Chunk& a, u32 b0, u32 b1) {
  mmaM16N8K16(sums, a, b0, b1);
}
DEVICE void mma(BFloat16, float (&sums)[4], const Chunk& a, u32 b0, u32 b1) {
  mmaBf16M16N8K16(sums, a, b0, b1);
}
#if __CUDA_ARCH__ < 900
DEVICE void mma(Int4, i32 (&sums)[4], const Chunk& a, u32 b0, u32 b1) {
  mmaM16N8K64(sums, a, b0, b1);
}
#endif
#if __CUDA_ARCH__ < 1000
DEVICE void mma(Int1, i32 (&sums)[4], const Chunk& a, u32 b0, u32 b1) {
  mmaAndM16N8K256(sums, a, b0, b1);
}
#endif
#elif __CUDA_ARCH__ >= 750
DEVICE void mmaM8N8(Int8, i32& c0, i32& c1, u32 a, u32 b) { mmaM8N8K16(c0, c1, a, b); }
DEVICE void mmaM8N8(Int4, i32& c0, i32& c1, u32 a, u32 b) { mmaM8N8K32(c0, c1, a, b); }
DEVICE void mmaM8N8(Int1, i32& c0, i32& c1, u32 a, u32 b) { mmaXorM8N8K128(c0, c1, a, b); }

template <class Element>
DEVICE void mma(Element element, i32 (&sums)[4], const Chunk& a, u32 b0, u32 b1) {
  mmaM8N8(element, sums[0], sums[1], a.at[0], b0);
  mmaM8N8(element, sums[2], sums[3], a.at[1], b0);
  mmaM8N8(element, sums[0], sums[1], a.at[2], b1);
  mmaM8N8(element, sums[2], sums[3], a.at[3], b1);
}

DEVICE void mma(Float16, float (&sums)[4], const Chunk& a, u32 b0, u32 b1) {
  mmaM16N8K8(sums, a.at[0], a.at[1], b0);
  mmaM16N8K8(sums, a.at[2], a.at[3], b1);
}
#endif

#if __CUDA_ARCH__ >= 750
// Adds fragments of a, times one half (0 or 1) of the depth of the panel b.
template <class Element, u32 M, u32 N>
DEVICE void addOnTensorCores(typename Element::Sum (&sums)[M][N][4], const Chunk (&a)[M],
                             const Chunk* b, u32 half) {
  const u32 lane = laneIndex();
  b += panelSlot(lane % 8 + lane / 16 * 8, 2 * half + lane / 8 % 2);
#pragma unroll
  for (u32 j = 0; j < N; j += 2) {
    const Chunk pair = loadMatrices(b + j * 8 * panelChunks);
#pragma unroll
    for (u32 i = 0; i < M; i++) {
      mma(Element{}, sums[i][j], a[i], pair.at[0], pair.at[1]);
      mma(Element{}, sums[i][j + 1], a[i], pair.at[2], pair.at[3]);
    }
  }
}
#endif

// Adds one chunk of each of this lane's rows of a, times that chunk of the panel b.
template <class Element, u32 M, u32 N>
DEVICE void addOnLanes(typename Element::Sum (&sums)[M][N][4], const Chunk (&a)[2 * M],
                       const Chunk* b, u32 chunk) {
  b += panelSlot(2 * quadLane(), chunk);
#pragma unroll
  for (u32 col = 0; col < 2 * N; col++) {
    const auto words = load<Chunk>(b + (col / 2 * 8 + col % 2) * panelChunks);
#pragma unroll
    for (u32 word = 0; word < 4; word++) {
#pragma unroll
      for (u32 row = 0; row < 2 * M; row++) {
        auto& sum = sums[row / 2][col / 2][row % 2 * 2 + col % 2];
        sum = Element::dot(a[row].at[word], words.at[word], sum);
      }
    }
  }
}

// Adds the product of 16 M rows of the panel a and 8 N rows of the panel b.
template <class Element, u32 M, u32 N>
DEVICE void addPanelProduct(typename Element::Sum (&sums)[M][N][4], const Chunk* a,
                            const Chunk* b) {
  if constexpr (Element::tensorCores) {
#if __CUDA_ARCH__ >= 750
#pragma unroll
    for (u32 half = 0; half < 2; half++) {
      const Chunk* row = a + panelSlot(laneIndex() % 16, 2 * half + laneIndex() / 16);
      Chunk fragments[M];
#pragma unroll
      for (u32 i = 0; i < M; i++) fragments[i] = loadMatrices(row + i * 16 * panelChunks);
      addOnTensorCores<Element>(sums, fragments, b, half);
    }
#endif
  } else {
#pragma unroll 1
    for (u32 chunk = 0; chunk < panelChunks; chunk++) {
      const Chunk* row = a + panelSlot(quadIndex(), chunk);
      Chunk rows[2 * M];
#pragma unroll
      for (u32 i = 0; i < 2 * M; i++) rows[i] = load<Chunk>(row + i * 8 * panelChunks);
      addOnLanes<Element>(sums, rows, b, chunk);
    }
  }
}

// Adds the product of 16 rows, held as fragments, and 8 N rows of consecutive panels from
// `firstRow`.
template <class Element, u32 N, u32 Fragments, u32 Rows>
DEVICE void addFragmentProduct(typename Element::Sum (&sums)[1][N][4], const Chunk (&a)[Fragments],
                               const Panel<Rows>* b, u32 firstRow) {
  if constexpr (Element::tensorCores) {
#if __CUDA_ARCH__ >= 750
#pragma unroll
    for (u32 i = 0; i < Fragments; i++) {
      const Chunk fragment[1] = {a[i]};
      addOnTensorCores<Element>(sums, fragment, b[i / 2].from(firstRow), i % 2);
    }
#endif
  } else {
    // Registers cannot be indexed, so the loop moves the words along instead of being unrolled.
    u32 queue[4 * Fragments];
#pragma unroll
    for (u32 i = 0; i < 4 * Fragments; i++) queue[i] = a[i / 4].at[i % 4];
#pragma unroll 1
    for (u32 chunk = 0; chunk < 2 * Fragments; chunk++) {
      Chunk rows[2];
#pragma unroll
      for (u32 i = 0; i < 8; i++)
        rows[i / 4].at[i % 4] = shuffle(queue[i / 4], quadIndex() * 4 + i % 4);
#pragma unroll
      for (u32 i = 2; i < 4 * Fragments; i++) queue[i - 2] = queue[i];
      addOnLanes<Element>(sums, rows, b[chunk / panelChunks].from(firstRow), chunk % panelChunks);
    }
  }
}
