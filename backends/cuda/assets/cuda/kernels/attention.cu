// The attention op, fused: a block takes 64 queries, 16 to a warp, through all tiles of 64 keys.
// Scores, weights and outputs stay in registers. Values arrive while scores are computed, and the
// next keys while weights are applied.
#include "warp-product.cuh"

struct Attention {
  const Chunk* q;
  const Chunk* k;
  const Chunk* v;  // Transposed: [batch, kvHeads, valueDim, keys].
  const float* qScales;
  const float* kScales;
  const float* vScales;
  const i32* keyLengths;  // May be null,
  float* logSumExp;       // as may this.
  float* out;
  u32 heads;
  u32 headsPerKvHead;
  u32 queries;
  u32 keys;
  u32 keyCapacity;  // Of a head of kScales and of the vScales of f16,
  u32 keyRows;      // and of a head of k.
  u32 dimChunks;
  u32 keyChunks;
  u32 valueDim;
  u32 causal;
  u32 queryGroup;
  u32 keyGroup;
  float scale;
};

constexpr u32 tileSize = 64, attentionThreads = 128;
constexpr u32 laneKeys = 16;  // Of one row and one tile.

// The key behind a lane's i-th score. Keys are loaded in the order that makes the scores come out
// as the fragments that the second product takes, so no weight has to change lanes.
template <class Value>
DEVICE u32 keyOfScore(u32 lane, u32 i) {
  return (i / Value::perWord * 4 + lane) * Value::perWord + i % Value::perWord;
}

DEVICE u32 weightBits(Float32, float weight) { return bitsOf(weight); }
DEVICE u32 weightBits(Float16, float weight) { return toHalf(weight); }
DEVICE u32 weightBits(Int8, float weight) { return roundToEven(127 * weight); }

// The keys of a sequence that are no padding.
DEVICE u32 keyCount(const i32* keyLengths, u32 sequence, u32 keys) {
  return keyLengths ? clamp(keyLengths[sequence], 0, keys) : keys;
}

DEVICE u32 visibleKeys(const Attention& p, u32 length, u32 query) {
  if (!p.causal || query >= p.queries) return length;
  return query + 1 + p.keys > p.queries ? lesser(query + 1 + p.keys - p.queries, length) : 0;
}

// The online softmax of one query, in base 2. Four lanes share it, each with a part of the total.
struct SoftmaxRow {
  u32 visible;
  float factor, maximum, total;
  // The largest product so far of a weight and the scale of its key's values.
  float peak;

  // Outputs are held in multiples of this power of two.
  DEVICE float unit() const { return floatOf(bitsOf(peak) & infinityBits); }

  // Turns scores into weights, and gives the factor by which earlier outputs shrink.
  DEVICE float absorb(float (&scores)[laneKeys]) {
    float highest = maximum;
#pragma unroll
    for (u32 i = 0; i < laneKeys; i++) highest = fmaxf(highest, scores[i]);
    highest = fmaxf(highest, shuffleXor(highest, 1));
    highest = fmaxf(highest, shuffleXor(highest, 2));
    const float shrink = fastExp2(maximum - highest);
    maximum = highest;
    total *= shrink;
#pragma unroll
    for (u32 i = 0; i < laneKeys; i++) {
      scores[i] = fastExp2(scores[i] - highest);
      total += scores[i];
    }
    return shrink;
  }

  // Takes weights that have been multiplied by their values' scales back into the range of f16, and
  // gives the factor of earlier outputs in place of `shrink`.
  DEVICE float renormalize(float (&weights)[laneKeys], float shrink) {
    const float carried = shrink * unit();
    peak = fmaxf(peak * shrink, smallestNormal);
#pragma unroll
    for (u32 i = 0; i < laneKeys; i++) peak = fmaxf(peak, weights[i]);
    peak = fmaxf(peak, shuffleXor(peak, 1));
    peak = fmaxf(peak, shuffleXor(peak, 2));
    const float inverse = floatOf((254u << 23) - bitsOf(unit()));
#pragma unroll
    for (u32 i = 0; i < laneKeys; i++) weights[i] *= inverse;
    return carried * inverse;
  }

  DEVICE float denominator() const {
    const float pair = total + shuffleXor(total, 1);
    return pair + shuffleXor(pair, 2);
  }
};

// Score and Value are the element types of the two products. `Panels` of a head's depth are held at
// once; a deeper head takes turns. A block writes `Width` columns; a wider output takes more
// blocks.
template <class Score, class Value, u32 Panels, u32 Width>
struct Attender {
  static constexpr bool quantized = Score::perWord > 1, halves = Value::perWord == 2;
  static constexpr u32 valuePanels = 4 / Value::perWord, fragments = 2 * valuePanels;
  using Scores = typename Score::Sum[1][tileSize / 8][4];
  using KeyScales = Vector<float, tileSize>;
  struct ValueScales {
    float at[tileSize];
    u32 needed;  // Whether any so far was not 1, which is rare.
  };
  struct Tiles {
    Panel<tileSize> q[Panels], k[Panels];
    Panel<Width> v[valuePanels];
  };

  const Attention& p;
  Tiles& tiles;
  u32 head, kvHead, length, firstQuery, firstCol, depthPanels;
  SoftmaxRow rows[2];
  float out[1][Width / 8][4];

  DEVICE explicit Attender(const Attention& params) : p(params), tiles(shared<Tiles>()) {
    const u32 queryTiles = divideUp(p.queries, tileSize);
    head = blockIndex();
    firstCol = takeCoordinate(head, divideUp(p.valueDim, Width)) * Width;
    // Last queries first: under a causal mask they take longest.
    firstQuery = (queryTiles - 1 - takeCoordinate(head, queryTiles)) * tileSize;
    kvHead = head / p.headsPerKvHead;
    length = keyCount(p.keyLengths, head / p.heads, p.keys);
    depthPanels = divideUp(p.dimChunks, panelChunks);
    // NVRTC 11 makes a loop of an initialiser this long, which would keep `out` from registers.
#pragma unroll
    for (u32 i = 0; i < Width / 2; i++) out[0][i / 4][i % 4] = 0;
#pragma unroll
    for (u32 row = 0; row < 2; row++) {
      const u32 query = lesser(queryOf(row), p.queries - 1);
      const float scale = quantized ? scaleOf(p.qScales, head, p.queries, p.queryGroup, query) : 1;
      rows[row] = {visibleKeys(p, length, query), scale * p.scale * 1.44269504f, -3.40282347e38f, 0,
                   1};
    }
    if constexpr (halves) {
      if (threadIndex() == 0) shared<ValueScales>().needed = 0;
    }
  }

  DEVICE u32 queryOf(u32 row) const {
    return firstQuery + warpIndex() * 16 + row * 8 + quadIndex();
  }

  static DEVICE float scaleOf(const float* scales, u32 ofHead, u32 tokens, u32 group, u32 token) {
    return scales[ofHead * divideUp(tokens, group) + token / group];
  }

  DEVICE void fetchDepth(u32 firstKey, u32 firstPanel, bool withQueries) {
    const PackedRows q{p.q + (head * p.queries + firstQuery) * p.dimChunks, p.queries - firstQuery,
                       p.dimChunks};
    const PackedRows k{p.k + (kvHead * p.keyRows + firstKey) * p.dimChunks, length - firstKey,
                       p.dimChunks};
    const auto keyOfColumn = [](u32 col) {
      return keyOfScore<Value>(col % 8 / 2, col / 8 * 2 + col % 2);
    };
#pragma unroll 1
    for (u32 i = 0; i < lesser(Panels, depthPanels - firstPanel); i++) {
      if (withQueries) copyPanel<attentionThreads>(tiles.q[i], q, firstPanel + i);
      copyPanel<attentionThreads>(tiles.k[i], k, firstPanel + i, keyOfColumn);
    }
    commitPanels();
  }

  DEVICE void fetchValues(u32 firstKey) {
    const PackedRows v{p.v + (kvHead * p.valueDim + firstCol) * p.keyChunks, p.valueDim - firstCol,
                       p.keyChunks};
#pragma unroll 1
    for (u32 i = 0; i < valuePanels; i++) {
      copyPanel<attentionThreads>(tiles.v[i], v, firstKey / tileSize * valuePanels + i);
    }
    commitPanels();
    if constexpr (quantized) {
      if (threadIndex() >= tileSize) return;
      const u32 key = lesser(firstKey + threadIndex(), length - 1);
      shared<KeyScales>().at[threadIndex()] =
          scaleOf(p.kScales, kvHead, p.keyCapacity, p.keyGroup, key);
      if constexpr (halves) {
        const float scale = p.vScales ? p.vScales[kvHead * p.keyCapacity + key] : 1;
        shared<ValueScales>().at[threadIndex()] = scale;
        if (scale != 1) raiseAtomically(&shared<ValueScales>().needed, 1);
      }
    }
  }

  DEVICE void score(Scores& sums, u32 firstKey) {
#pragma unroll 1
    for (u32 panel = 0; panel < depthPanels; panel++) {
      const u32 held = panel % Panels;
      if (panel > 0 && held == 0) {
        syncBlock();
        fetchDepth(firstKey, panel, true);
        awaitPanels();
      }
      addPanelProduct<Score>(sums, tiles.q[held].from(warpIndex() * 16), tiles.k[held].from(0));
    }
  }

  DEVICE void weigh(const Scores& sums, u32 firstKey, Chunk (&weights)[fragments]) {
#pragma unroll
    for (u32 row = 0; row < 2; row++) {
      float scores[laneKeys];
#pragma unroll
      for (u32 i = 0; i < laneKeys; i++) {
        float sum = sums[0][i / 2][row * 2 + i % 2];
        if constexpr (quantized) sum *= shared<KeyScales>().at[keyOfScore<Value>(quadLane(), i)];
        // Fused with the subtraction of the maximum, a huge score would not cancel itself.
        scores[i] = multiplyUnfused(sum, rows[row].factor);
      }
      if (firstKey + tileSize > rows[row].visible) {
#pragma unroll
        for (u32 i = 0; i < laneKeys; i++) {
          const u32 key = firstKey + keyOfScore<Value>(quadLane(), i);
          if (key >= rows[row].visible) scores[i] = -floatOf(infinityBits);
        }
      }
      float shrink = rows[row].absorb(scores);
      if constexpr (halves) {
        if (const ValueScales& scales = shared<ValueScales>(); scales.needed) {
#pragma unroll
          for (u32 i = 0; i < laneKeys; i++)
            scores[i] *= scales.at[keyOfScore<Value>(quadLane(), i)];
          shrink = rows[row].renormalize(scores, shrink);
        }
      }
#pragma unroll
      for (u32 i = 0; i < Width / 4; i++) out[0][i / 2][row * 2 + i % 2] *= shrink;
#pragma unroll
      for (u32 i = 0; i < laneKeys; i++) {
        const u32 chunk = i / Value::perWord, shift = i % Value::perWord * (32 / Value::perWord);
        weights[chunk / 2].at[chunk % 2 * 2 + row] |= weightBits(Value{}, scores[i]) << shift;
      }
    }
  }

  DEVICE void apply(const Chunk (&weights)[fragments]) {
    if constexpr (Value::perWord < 4) {
      addFragmentProduct<Value>(out, weights, tiles.v, 0);
    } else {
#pragma unroll
      for (u32 col = 0; col < Width; col += 64) {
        i32 sums[1][8][4] = {};
        addFragmentProduct<Value>(sums, weights, tiles.v, col);
#pragma unroll
        for (u32 i = 0; i < 32; i++) out[0][col / 8 + i / 4][i % 4] += sums[0][i / 4][i % 4];
      }
    }
  }

  DEVICE u32 colOf(u32 tile) const { return firstCol + 8 * tile + 2 * quadLane(); }

  DEVICE void writeRow(u32 row) const {
    const float total = rows[row].denominator(), inverse = 1 / total;
    const float unit = halves ? rows[row].unit() : 1;
    const auto valueOf = [&](float sum) { return rows[row].visible ? sum * inverse * unit : 0; };
    if (queryOf(row) >= p.queries) return;
    if (!quantized && p.logSumExp && colOf(0) == 0) {
      p.logSumExp[head * p.queries + queryOf(row)] =
          rows[row].visible ? rows[row].maximum * 0.693147181f + logf(total) : 0;
    }
#pragma unroll
    for (u32 tile = 0; tile < Width / 8; tile++) {
      const float* pair = out[0][tile] + 2 * row;
      storePair(p.out + (head * p.queries + queryOf(row)) * p.valueDim, colOf(tile), p.valueDim,
                {{valueOf(pair[0]), valueOf(pair[1])}});
    }
  }

  DEVICE void write() {
    if constexpr (Value::perWord == 4) {
#pragma unroll
      for (u32 i = 0; i < Width / 2; i++) {
        const u32 col = lesser(colOf(i / 4) + i % 2, p.valueDim - 1);
        out[0][i / 4][i % 4] *= p.vScales[kvHead * p.valueDim + col] * (1.0f / 127);
      }
    }
    writeRow(0);
    writeRow(1);
  }

  DEVICE void run() {
    const u32 endKey = visibleKeys(p, length, firstQuery + tileSize - 1);
    if (endKey > 0) fetchDepth(0, 0, true);
#pragma unroll 1
    for (u32 firstKey = 0; firstKey < endKey; firstKey += tileSize) {
      awaitPanels();
      fetchValues(firstKey);
      Scores sums = {};
      score(sums, firstKey);
      awaitPanels();
      if (firstKey + tileSize < endKey) fetchDepth(firstKey + tileSize, 0, depthPanels > Panels);
      Chunk weights[fragments] = {};
      weigh(sums, firstKey, weights);
      apply(weights);
    }
    write();
  }
};

struct ClearPadding {
  Chunk* v;  // As in Attention.
  const i32* keyLengths;
  u32 rows;
  u32 sequenceRows;
  u32 keys;
  u32 keyChunks;
  u32 valueBytes;
};

// A weight of zero would not hide a NaN in the padding of a sequence's last tile of values.
KERNEL(clearPadding, ClearPadding, 256) {
  const u32 row = globalIndex() / tileSize;
  if (row >= p.rows) return;
  const u32 key = keyCount(p.keyLengths, row / p.sequenceRows, p.keys) + globalIndex() % tileSize;
  if (key >= p.keys) return;
  auto* bytes = reinterpret_cast<unsigned char*>(p.v + row * p.keyChunks) + key * p.valueBytes;
  for (u32 i = 0; i < p.valueBytes; i++) bytes[i] = 0;
}

KERNEL(attendF16Narrow, Attention, 128) { Attender<Int8, Float16, 2, 64>(p).run(); }
KERNEL(attendF16Wide, Attention, 128) { Attender<Int8, Float16, 2, 128>(p).run(); }
KERNEL(attendInt8Narrow, Attention, 128) { Attender<Int8, Int8, 2, 64>(p).run(); }
KERNEL(attendInt8Wide, Attention, 128) { Attender<Int8, Int8, 2, 128>(p).run(); }
