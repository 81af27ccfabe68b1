// Quantized attention on `mma` or dp4a: a block takes its queries through all tiles of keys, with
// scores, weights and sums in registers. Values arrive while scores are computed, and the next keys
// while weights are applied.
#include "sage-strip.cuh"

struct SageAttention {
  const Chunk* q;
  const Chunk* tiles;  // [batch, kvHeads, headTiles, tileChunks]
  const float* qScales;
  const float* vScales;   // For i8 values.
  const i32* keyLengths;  // May be null.
  float* out;
  float* spare;   // Like `out` with even rows, if they are odd or there are several spans.
  float* states;  // With several spans: the maximum and total of each query and block of columns.
  u32 firstTile;  // Sums of i8 values would overflow, so a launch takes one span of the tiles.
  u32 spanTiles;
  u32 heads;
  u32 headsPerKvHead;
  u32 queries;
  u32 keys;
  u32 headTiles;
  u32 tileChunks;
  u32 dimChunks;
  u32 valueDim;
  u32 causal;
  Divisor queryGroup;
  u32 queryGroups;
  u32 oneScale;  // Whether the keys of a tile share one.
  float scale;
};

constexpr u32 sageThreads = 128;

// Part of a group of copies, as that of a panel is.
DEVICE void copyChunk(Chunk* to, const Chunk* from, bool present = true) {
#if __CUDA_ARCH__ >= 800
  copyAsync(to, from, present);
#else
  store(to, present ? load<Chunk>(from) : Chunk{});
#endif
}

template <class T>
DEVICE void copyWhole(T& target, const Chunk* from) {
  constexpr u32 chunks = sizeof(T) / 16;
  Chunk* to = reinterpret_cast<Chunk*>(&target) + threadIndex();
  from += threadIndex();
#pragma unroll
  for (u32 i = 0; i < chunks; i += sageThreads) {
    if (i + sageThreads <= chunks || i + threadIndex() < chunks) copyChunk(to + i, from + i);
  }
}

#if __CUDA_ARCH__ >= 750
DEVICE void mmaHalfSums(u32 (&sums)[2], const Chunk& a, u32 b0, u32 b1) {
#if __CUDA_ARCH__ >= 800
  mmaHalfSumsM16N8K16(sums, a, b0, b1);
#else
  mmaHalfSumsM16N8K8(sums, a.at[0], a.at[1], b0);
  mmaHalfSumsM16N8K8(sums, a.at[2], a.at[3], b1);
#endif
}
#endif

// A block holds `Width` of a head's depth at once; a `Deep` head takes turns. It writes `Width`
// columns; a wider output takes more blocks.
template <class Value, u32 Width, bool Deep = false>
struct SageBlock {
  // On tensor cores, a warp's two strips share each fragment of keys and values that it loads.
  static constexpr u32 warpStrips = Int8::tensorCores && !Deep ? 2 : 1;
  static constexpr u32 warpQueries = 16 * warpStrips, blockQueries = 4 * warpQueries;
  using OwnStrip = Strip<Value, Width>;
  using Tile = KeyTile<Value, Width>;
  using Packed = Chunk[warpStrips][OwnStrip::fragments];
  static constexpr u32 panels = Width / 64;
  static constexpr u32 keyChunks = sizeof(Tile::k) / 16, valueChunks = sizeof(Tile::v) / 16;
  // Two wide strips leave few registers, so the softmax of the second lives in shared memory.
  static constexpr bool parksStrip = Width == 128 && warpStrips == 2;
  // With f16 weights as well, or Blackwell's compilers, they are scored one after the other.
  static constexpr u32 scoredStrips =
      parksStrip && (!OwnStrip::ofCodes || __CUDA_ARCH__ >= 1000) ? 1 : warpStrips;
  struct Shared {
    Panel<blockQueries> q[panels];
    decltype(Tile::k) k;
    decltype(Tile::v) v;
    TileNotes notes[2];  // Tiles take turns.
    OwnStrip lastStrips[parksStrip ? sageThreads : 1];
  };

  const SageAttention& p;
  Shared& memory;
  u32 head, firstQuery, colBlock, turns;
  OwnStrip strips[warpStrips];
  typename OwnStrip::Sums sums[warpStrips];

  DEVICE explicit SageBlock(const SageAttention& params) : p(params), memory(shared<Shared>()) {
    const u32 queryBlocks = divideUp(p.queries, blockQueries);
    head = blockIndex();
    colBlock = takeCoordinate(head, divideUp(p.valueDim, Width));
    // Last queries first: under a causal mask they take longest.
    firstQuery = (queryBlocks - 1 - takeCoordinate(head, queryBlocks)) * blockQueries;
    turns = Deep ? divideUp(p.dimChunks, Width / 16) : 1;
  }

  DEVICE OwnStrip& strip(u32 i) {
    return parksStrip && i == 1 ? memory.lastStrips[threadIndex()] : strips[i];
  }

  // Keeps the compiler from loading further ahead than there are registers for.
  static DEVICE void limitLookAhead() {
    if (scoredStrips < warpStrips) syncWarp();
  }

  // Without this use the compiler packs the weights last, and keeps all their floats until then.
  static DEVICE void settle(Chunk (&packed)[OwnStrip::fragments]) {
#pragma unroll
    for (u32 i = 0; i < 4 * OwnStrip::fragments; i++) {
      packed[i / 4].at[i % 4] = shuffleXor(packed[i / 4].at[i % 4], 0);
    }
  }

  DEVICE void fetchDepth(const Chunk* tile, u32 turn, bool withQueries) {
    // Unrolled, this would keep its addresses in registers through all tiles.
#pragma unroll 1
    for (u32 i = threadIndex(); withQueries && i < blockQueries * Width / 16; i += sageThreads) {
      const u32 row = i / (Width / 16), held = i % (Width / 16), chunk = turn * (Width / 16) + held;
      const bool present = firstQuery + row < p.queries && chunk < p.dimChunks;
      const u32 at = present ? (head * p.queries + firstQuery + row) * p.dimChunks + chunk : 0;
      copyChunk(memory.q[held / panelChunks].slots + panelSlot(row, held % panelChunks), p.q + at,
                present);
    }
    copyWhole(memory.k, tile + turn * keyChunks);
    commitPanels();
  }

  DEVICE void fetchKeys(const Chunk* tile, u32 index, bool withQueries) {
    copyWhole(memory.notes[index % 2], tile + p.tileChunks - sizeof(TileNotes) / 16);
    fetchDepth(tile, 0, withQueries);
  }

  DEVICE void fetchValues(const Chunk* tile) {
    copyWhole(memory.v, tile + turns * keyChunks + colBlock * valueChunks);
    commitPanels();
  }

  DEVICE void score(typename OwnStrip::Scores (&scores)[scoredStrips], u32 firstStrip,
                    const Chunk* tile, bool biased) {
#pragma unroll
    for (u32 i = 0; i < 32 * scoredStrips; i++)
      scores[i / 32][i / 4 % 8][i % 4] = biased ? bitsOf(wholeBias) : 0;
#pragma unroll 1
    for (u32 turn = 1;; turn++) {
#pragma unroll
      for (u32 i = 0; i < panels; i++) {
        limitLookAhead();
        addPanelProduct<Int8>(scores, memory.q[i].from(warpIndex() * warpQueries + 16 * firstStrip),
                              memory.k[i].from(0));
      }
      if (!Deep || turn == turns) break;
      syncBlock();
      fetchDepth(tile, turn, true);
      awaitPanels();
    }
  }

#if __CUDA_ARCH__ >= 750
  using Fragments = Chunk[OwnStrip::fragments];

  // SageAttention's f16 accumulator, for 16 columns. It takes one tile, and then joins the f32
  // sums.
  DEVICE void applyInHalves(const Packed& weights, const Fragments& values, u32 tile) {
    u32 halves[warpStrips][2][2] = {};
#pragma unroll
    for (u32 i = 0; i < 2 * warpStrips * OwnStrip::fragments; i++) {
      const u32 side = i % 2, strip = i / 2 % warpStrips, step = i / 2 / warpStrips;
      const u32* b = values[step].at + 2 * side;
      mmaHalfSums(halves[strip][side], weights[strip][step], b[0], b[1]);
    }
#pragma unroll
    for (u32 i = 0; i < 8 * warpStrips; i++) {
      const u32 word = halves[i / 8][i / 4 % 2][i / 2 % 2];
      sums[i / 8][tile + i / 4 % 2][i % 4] += fromHalf(u16(word >> i % 2 * 16));
    }
  }

  DEVICE void apply(const Packed& weights, const TileNotes& notes) {
    const u32 lane = laneIndex();
    if (!OwnStrip::ofCodes && notes.halfSums) {
      // Each 16 columns read the flag anew: the branch keeps their f16 sums from piling up.
#pragma unroll
      for (u32 tile = 0; tile < Width / 8 && notes.halfSums; tile += 2) {
        limitLookAhead();
        Fragments values;
#pragma unroll
        for (u32 step = 0; step < OwnStrip::fragments; step++) {
          const u32 slot = panelSlot(lane % 8 + lane / 16 * 8, step % 2 * 2 + lane / 8 % 2);
          values[step] = loadMatrices(memory.v[step / 2].from(8 * tile) + slot);
        }
        applyInHalves(weights, values, tile);
      }
      return;
    }
#pragma unroll
    for (u32 step = 0; step < OwnStrip::fragments; step++) {
      Chunk fragments[warpStrips];
#pragma unroll
      for (u32 i = 0; i < warpStrips; i++) fragments[i] = weights[i][step];
      limitLookAhead();
      addOnTensorCores<Value>(sums, fragments, memory.v[step / 2].from(0), step % 2);
    }
  }
#else
  DEVICE void apply(const Packed& weights, const TileNotes&) {
    addFragmentProduct<Value>(sums, weights[0], memory.v, 0);
  }
#endif

  DEVICE void run() {
    const u32 ownQuery = firstQuery + shuffle(warpIndex(), 0) * warpQueries;
    const Sight sight(p, head, ownQuery);
    const u32 end = p.firstTile + Sight(p, head, firstQuery).tilesOf(p, blockQueries);
    const bool biased = biasedDepth > 0 && turns * Width <= biasedDepth;
    const Chunk* tile =
        p.tiles + u64(head / p.headsPerKvHead * p.headTiles + p.firstTile) * p.tileChunks;
    if (p.firstTile < end) fetchKeys(tile, p.firstTile, true);
#pragma unroll
    for (u32 i = 0; i < warpStrips; i++)
      strip(i).start(p, sums[i], head, ownQuery + 16 * i, colBlock * Width);
#pragma unroll 1
    for (u32 index = p.firstTile; index < end; index++) {
      awaitPanels();
      fetchValues(tile);
      const TileNotes& notes = memory.notes[index % 2];
      typename OwnStrip::Scores scores[scoredStrips];
      Packed packed;
#pragma unroll
      for (u32 i = 0; i < warpStrips; i++) {
        if (i % scoredStrips == 0) score(scores, i, tile, biased);
        if (i + scoredStrips == warpStrips) {
          awaitPanels();
          tile += p.tileChunks;
          if (index + 1 < end) fetchKeys(tile, index + 1, Deep);
        }
        typename OwnStrip::Weights weights;
        strip(i).weigh(weights, scores[i % scoredStrips], notes, sight, 16 * i, index * tileKeys,
                       p.oneScale, biased);
        OwnStrip::pack(packed[i], weights);
        if (i + scoredStrips < warpStrips) settle(packed[i]);
        strip(i).shrink(sums[i]);
      }
      apply(packed, notes);
    }
#pragma unroll
    for (u32 i = 0; i < warpStrips; i++)
      strip(i).write(p, sums[i], head, ownQuery + 16 * i, colBlock * Width);
  }
};

KERNEL(attendF16Narrow, SageAttention, 128, 2) { SageBlock<Float16, 64>(p).run(); }
KERNEL(attendF16Wide, SageAttention, 128, 2) { SageBlock<Float16, 128>(p).run(); }
KERNEL(attendF16Deep, SageAttention, 128, 2) { SageBlock<Float16, 128, true>(p).run(); }
KERNEL(attendInt8Narrow, SageAttention, 128, 2) { SageBlock<Int8, 64>(p).run(); }
KERNEL(attendInt8Wide, SageAttention, 128, 2) { SageBlock<Int8, 128>(p).run(); }
KERNEL(attendInt8Deep, SageAttention, 128, 2) { SageBlock<Int8, 128, true>(p).run(); }
