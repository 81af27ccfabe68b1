// Attention for few queries, which waits for memory. A block takes four rows of the query heads
// that share a K/V head, and one split of its keys, which it reads where they lie. It goes through
// them in spans of two tiles, with a thread for each key's scores.
#include "warp-product.cuh"

struct DecodeAttention {
  const Chunk* q;
  const Chunk* k;
  const u32* v;
  const float* qScales;
  const float* kScales;
  const float* vScales;
  const i32* keyLengths;
  float* logSumExp;
  float* out;
  // Null unless an earlier launch makes the scores: [row groups, keyCapacity, 4], and the highest
  // of each split, [row groups, splits, 4].
  float* scores;
  float* highest;
  // Null unless the keys are split: each softmax's maximum and total, and its weighted sums.
  float* softmaxes;  // [rows, splits, 2]
  float* partials;   // [rows, splits, valueDim]
  u32 headRows;      // Of one K/V head.
  u32 keys;
  u32 keyCapacity;
  u32 dimChunks;
  u32 valueDim;
  u32 causal;
  u32 team;         // The lanes that share a row of v: 16 or 32.
  u32 queryScales;  // Of one head,
  u32 keyScales;    // as is this.
  Divisor kvHeads;
  Divisor queries;
  Divisor queryGroup;
  Divisor keyGroup;
  Divisor rowGroups;
  Divisor colGroups;
  Divisor splits;
  float scale;
};

constexpr u32 spanKeys = 128, spanWarps = spanKeys / warpLanes, blockRows = 4;
constexpr float lowest = -3.40282347e38f;

// One for each of a block's rows.
using Rows = Vector<float, blockRows>;

template <class Make>
DEVICE Rows eachRow(Make make) {
  return {{make(0), make(1), make(2), make(3)}};
}

DEVICE Rows higher(const Rows& a, const Rows& b) {
  return eachRow([&](u32 row) { return fmaxf(a.at[row], b.at[row]); });
}

DEVICE float warpMax(float value) {
  return acrossLanes(value, warpLanes, [](float a, float b) { return fmaxf(a, b); });
}

// The maximum of each half of the block. Consecutive calls must differ in `turn`.
DEVICE void tileMaxima(const Rows& own, u32 turn, Rows (&ofTile)[2]) {
  struct Maxima {
    Rows at[2][spanWarps];
  };
  Rows(&ofWarp)[spanWarps] = shared<Maxima>().at[turn % 2];
  const Rows highest = eachRow([&](u32 row) { return warpMax(own.at[row]); });
  if (laneIndex() == 0) ofWarp[warpIndex()] = highest;
  syncBlock();
  ofTile[0] = higher(ofWarp[0], ofWarp[1]);
  ofTile[1] = higher(ofWarp[2], ofWarp[3]);
}

DEVICE Rows blockMax(const Rows& own, u32 turn) {
  Rows ofTile[2];
  tileMaxima(own, turn, ofTile);
  return higher(ofTile[0], ofTile[1]);
}

// A block's rows and keys, and their scores in base 2.
struct Split {
  const DecodeAttention& p;
  u32 kvHead, group, index, colGroup, firstRow, rows, length, firstKey, endKey;
  u32 visible[blockRows];
  Rows factors;

  DEVICE explicit Split(const DecodeAttention& params) : p(params), kvHead(blockIndex()) {
    const u32 rowGroup = takeCoordinate(kvHead, p.rowGroups);
    colGroup = takeCoordinate(kvHead, p.colGroups);
    index = takeCoordinate(kvHead, p.splits);
    group = kvHead * p.rowGroups.value + rowGroup;
    firstRow = kvHead * p.headRows + rowGroup * blockRows;
    rows = lesser(blockRows, p.headRows - rowGroup * blockRows);
    length = p.keyLengths ? clamp(p.keyLengths[p.kvHeads.quotientOf(kvHead)], 0, p.keys) : p.keys;
    const u32 spans = p.splits.quotientOf(divideUp(length, spanKeys) + p.splits.value - 1);
    firstKey = index * spans * spanKeys;
    endKey = lesser(firstKey + spans * spanKeys, length);
#pragma unroll
    for (u32 row = 0; row < blockRows; row++) {
      u32 head = rowAt(row);
      const u32 query = takeCoordinate(head, p.queries);
      visible[row] = visibleTo(query);
      const u32 at = head * p.queryScales + p.queryGroup.quotientOf(query);
      factors.at[row] = (p.qScales ? p.qScales[at] : 1) * p.scale * 1.44269504f;
    }
  }

  DEVICE u32 rowAt(u32 row) const { return firstRow + lesser(row, rows - 1); }

  DEVICE u32 visibleTo(u32 query) const {
    return p.causal ? countBelow(p.keys + query + 1, p.queries.value, length) : length;
  }

  // Where the cache has the key, or else the last one.
  DEVICE u32 cached(u32 key) const { return kvHead * p.keyCapacity + lesser(key, endKey - 1); }

  DEVICE float* storedScores(u32 key) const {
    return p.scores + (u64(group) * p.keyCapacity + key) * blockRows;
  }

  // Of this thread's key. The lanes of a quad share the depth of their four keys, and ask for
  // `Steps` chunks of each before they use the first.
  template <class Score, u32 Steps>
  DEVICE Rows scoresOf(u32 key) const {
    using Sum = typename Score::Sum;
    const u32 scaleAt = kvHead * p.keyScales + p.keyGroup.quotientOf(lesser(key, endKey - 1));
    const float keyScale = Score::perWord > 1 ? p.kScales[scaleAt] : 1;
    Sum sums[4][blockRows] = {};
#pragma unroll 1
    for (u32 first = quadLane(); first < p.dimChunks; first += 4 * Steps) {
      const auto chunkOf = [&](const Chunk* data, u32 row, u32 step) {
        const Chunk* from = data + row * p.dimChunks + first;
        return first + 4 * step < p.dimChunks ? load<Chunk>(from + 4 * step) : Chunk{};
      };
      Chunk keys[4][Steps];
#pragma unroll
      for (u32 i = 0; i < 4 * Steps; i++)
        keys[i / Steps][i % Steps] = chunkOf(p.k, cached(key / 4 * 4 + i / Steps), i % Steps);
#pragma unroll
      for (u32 i = 0; i < Steps * blockRows; i++) {
        const u32 step = i / blockRows, row = i % blockRows;
        const Chunk query = chunkOf(p.q, rowAt(row), step);
#pragma unroll
        for (u32 j = 0; j < 16; j++) {
          Sum& sum = sums[j % 4][row];
          sum = Score::dot(query.at[j / 4], keys[j % 4][step].at[j / 4], sum);
        }
      }
    }
    return eachRow([&](u32 row) {
      const Sum even = addPartner(sums[0][row], sums[2][row], 2);
      const Sum odd = addPartner(sums[1][row], sums[3][row], 2);
      // Fused with the subtraction of the maximum, a huge score would not cancel itself.
      const float score = multiplyUnfused(addPartner(even, odd, 1) * keyScale, factors.at[row]);
      return key < visible[row] ? score : -floatOf(infinityBits);
    });
  }

  // Of two lanes, the lower gets the sum of both `low`, and the upper that of both `high`.
  template <class Sum>
  static DEVICE Sum addPartner(Sum low, Sum high, u32 mask) {
    const bool isUpper = laneIndex() & mask;
    return (isUpper ? high : low) + partnerOf(isUpper ? low : high, mask);
  }
  static DEVICE float partnerOf(float sum, u32 mask) { return shuffleXor(sum, mask); }
  static DEVICE i32 partnerOf(i32 sum, u32 mask) { return shuffleXor(u32(sum), mask); }
};

DEVICE void writeResult(const DecodeAttention& p, u32 row, u32 col, float maximum, float total,
                        float sum) {
  p.out[row * p.valueDim + col] = sum / total;
  if (p.logSumExp && col == 0) p.logSumExp[row] = maximum * 0.693147181f + logf(total);
}

// The weighted sums of a lane's columns, over the keys of its team's threads.
template <class Value>
struct WeightedSums {
  static constexpr bool ofCodes = Value::perWord == 4;
  static constexpr u32 cols = Value::perWord == 1 ? 4 : 8, words = cols / Value::perWord;
  static constexpr u32 batchKeys = 16;
  struct Weights {
    Rows floats[spanKeys];
    Vector<u8, batchKeys> codes[spanKeys / batchKeys][blockRows];
  };

  float sums[blockRows][cols];
  Vector<u32, words> values[batchKeys];

  DEVICE void fetch(const Split& split, u32 firstKey, u32 col) {
    const DecodeAttention& p = split.p;
    const u32 rowWords = p.valueDim / Value::perWord;
    const u32 count = col < p.valueDim ? countBelow(split.endKey, firstKey, batchKeys) : 0;
    const u32* from = p.v + split.cached(firstKey) * rowWords + col / Value::perWord;
#pragma unroll
    for (u32 i = 0; i < batchKeys; i++)
      values[i] = i < count ? load<Vector<u32, words>>(from + i * rowWords) : Vector<u32, words>{};
  }

  // Rounds this thread's weights as the op says, for its team. Floats take their `factors` now.
  static DEVICE void share(const Rows& weights, const Rows& factors, float valueScale) {
    Weights& all = shared<Weights>();
    const u32 key = threadIndex();
    if constexpr (ofCodes) {
#pragma unroll
      for (u32 row = 0; row < blockRows; row++)
        all.codes[key / batchKeys][row].at[key % batchKeys] = roundToEven(127 * weights.at[row]);
    } else {
      all.floats[key] = eachRow([&](u32 row) {
        const u32 bits = bitsOf(weights.at[row]);
        const u32 rounded =
            Value::perWord == 1 ? bits : (bits + 0xfff + (bits >> 13 & 1)) & ~0x1fff;
        return floatOf(rounded) * valueScale * factors.at[row];
      });
    }
    syncWarp();
  }

  // `first` counts from the start of the span.
  DEVICE void add(u32 first, [[maybe_unused]] const Rows& factors) {
    const Weights& all = shared<Weights>();
    if constexpr (ofCodes) {
      Chunk weights[blockRows];
#pragma unroll
      for (u32 row = 0; row < blockRows; row++)
        weights[row] = load<Chunk>(&all.codes[first / batchKeys][row]);
#pragma unroll
      for (u32 col = 0; col < cols; col++) {
        i32 dots[blockRows] = {};
#pragma unroll
        for (u32 i = 0; i < batchKeys / 4; i++) {
          const auto pairs = [&](u32 key) {
            return pickBytes(values[key].at[col / 4], values[key + 1].at[col / 4],
                             col % 4 < 2 ? 0x5140 : 0x7362);
          };
          const u32 column = pickBytes(pairs(4 * i), pairs(4 * i + 2), col % 2 ? 0x7632 : 0x5410);
#pragma unroll
          for (u32 row = 0; row < blockRows; row++)
            dots[row] = dp4a(weights[row].at[i], column, dots[row]);
        }
#pragma unroll
        for (u32 row = 0; row < blockRows; row++)
          sums[row][col] = fmaf(dots[row], factors.at[row], sums[row][col]);
      }
    } else {
#pragma unroll
      for (u32 i = 0; i < batchKeys; i++) {
        const Rows weights = all.floats[first + i];
#pragma unroll
        for (u32 col = 0; col < cols; col++) {
          const u32 word = values[i].at[col / Value::perWord];
          const float value = Value::perWord == 1 ? floatOf(word) : fromHalf(word >> col % 2 * 16);
#pragma unroll
          for (u32 row = 0; row < blockRows; row++)
            sums[row][col] = fmaf(weights.at[row], value, sums[row][col]);
        }
      }
    }
  }
};

// Adds up the block's teams, with a warp for each row.
template <bool OfCodes, u32 Cols>
DEVICE void writeSplit(const Split& split, const Rows& maxima, const Rows& totals,
                       const float (&sums)[blockRows][Cols]) {
  const DecodeAttention& p = split.p;
  struct Sums {
    Vector<float, Cols> ofThread[blockRows][spanKeys];
    Rows totals[spanWarps], maxima;
  };
  Sums& all = shared<Sums>();
#pragma unroll
  for (u32 i = 0; i < blockRows * Cols; i++)
    all.ofThread[i / Cols][threadIndex()].at[i % Cols] = sums[i / Cols][i % Cols];
  const Rows ofWarp = eachRow([&](u32 row) { return teamSum(totals.at[row], warpLanes); });
  if (laneIndex() == 0) all.totals[warpIndex()] = ofWarp;
  if (threadIndex() == 0) all.maxima = maxima;
  syncBlock();
  const u32 own = warpIndex(), row = split.firstRow + own, width = p.team * Cols;
  if (own >= split.rows) return;
  // A query that sees no key gives 0 / 1.
  u32 head = row;
  const bool sees = split.visibleTo(takeCoordinate(head, p.queries)) > 0;
  const float maximum = sees ? all.maxima.at[own] : 0;
  float total = !sees && split.index == 0;
#pragma unroll
  for (u32 warp = 0; warp < spanWarps; warp++) total += all.totals[warp].at[own];
  const u32 part = row * p.splits.value + split.index, firstCol = split.colGroup * width;
  for (u32 i = laneIndex(); i < lesser(width, p.valueDim - firstCol); i += warpLanes) {
    const u32 col = firstCol + i;
    float sum = 0;
#pragma unroll
    for (u32 team = 0; team < spanKeys / 16; team++) {
      const u32 thread = team * p.team + i / Cols;
      if (sees && thread < spanKeys) sum += all.ofThread[own][thread].at[i % Cols];
    }
    if (OfCodes && sees) sum *= p.vScales[split.kvHead * p.valueDim + col] * (1.0f / 127);
    if (!p.partials) {
      writeResult(p, row, col, maximum, total, sum);
      continue;
    }
    p.partials[u64(part) * p.valueDim + col] = sum;
    if (col == 0) store(p.softmaxes + 2 * part, Vector<float, 2>{{maximum, total}});
  }
}

template <class Score, class Value, u32 Steps>
DEVICE void decode(const DecodeAttention& p) {
  using Sums = WeightedSums<Value>;
  const Split split(p);
  const u32 teamKey = threadIndex() & -p.team;
  const u32 col = (split.colGroup * p.team + threadIndex() - teamKey) * Sums::cols;
  const bool isScored = Sums::ofCodes && p.scores;
  Rows maxima = eachRow([](u32) { return lowest; }), totals = {};
  if (isScored) {
    const u32 earlier = split.group * p.splits.value + threadIndex();
    if (threadIndex() < split.index) maxima = load<Rows>(p.highest + earlier * blockRows);
    maxima = blockMax(maxima, split.firstKey / spanKeys + 1);
  }
  Sums weighted;
#pragma unroll
  for (u32 i = 0; i < blockRows * Sums::cols; i++)
    weighted.sums[i / Sums::cols][i % Sums::cols] = 0;

#pragma unroll 1
  for (u32 first = split.firstKey; first < split.endKey; first += spanKeys) {
    const u32 key = first + threadIndex();
    Rows scores = eachRow([](u32) { return -floatOf(infinityBits); });
    if (!isScored) {
      scores = split.scoresOf<Score, Steps>(key);
    } else if (key < split.endKey) {
      scores = load<Rows>(split.storedScores(key));
    }
    const float valueScale = Value::perWord == 2 && p.vScales ? p.vScales[split.cached(key)] : 1;
    weighted.fetch(split, first + teamKey, col);

    Rows ofTile[2], weights, factors;
    tileMaxima(scores, first / spanKeys, ofTile);
#pragma unroll
    for (u32 row = 0; row < blockRows; row++) {
      const float middle = fmaxf(maxima.at[row], ofTile[0].at[row]);
      const float last = fmaxf(middle, ofTile[1].at[row]);
      const float own = threadIndex() < spanKeys / 2 ? middle : last;
      const float shrink = fastExp2(maxima.at[row] - last);
      weights.at[row] = fastExp2(scores.at[row] - own);
      factors.at[row] = fastExp2(own - last);
      totals.at[row] = fmaf(weights.at[row], factors.at[row], totals.at[row] * shrink);
      maxima.at[row] = last;
#pragma unroll
      for (u32 i = 0; i < Sums::cols; i++) weighted.sums[row][i] *= shrink;
    }
    Sums::share(weights, factors, valueScale);
#pragma unroll 1
    for (u32 batch = teamKey;;) {
      weighted.add(batch, factors);
      batch += Sums::batchKeys;
      if (batch == teamKey + p.team) break;
      weighted.fetch(split, first + batch, col);
    }
  }
  writeSplit<Sums::ofCodes>(split, maxima, totals, weighted.sums);
}

KERNEL(decodeF32, DecodeAttention, 128, 2) { decode<Float32, Float32, 4>(p); }
KERNEL(decodeF16, DecodeAttention, 128, 3) { decode<Int8, Float16, 2>(p); }
KERNEL(decodeInt8, DecodeAttention, 128, 3) { decode<Int8, Int8, 1>(p); }

// 8-bit weights are rounded against the maximum of all earlier keys, which a split must be told.
KERNEL(decodeScores, DecodeAttention, 128, 3) {
  const Split split(p);
  Rows highest = eachRow([](u32) { return lowest; });
#pragma unroll 1
  for (u32 first = split.firstKey; first < split.endKey; first += spanKeys) {
    const u32 key = first + threadIndex();
    const Rows scores = split.scoresOf<Int8, 2>(key);
    if (key < split.endKey) store(split.storedScores(key), scores);
    highest = higher(highest, scores);
  }
  highest = blockMax(highest, 0);
  if (threadIndex() == 0)
    store(p.highest + (split.group * p.splits.value + split.index) * blockRows, highest);
}

// A block takes 32 columns of a row, and each of its warps every eighth split.
KERNEL(decodeJoin, DecodeAttention, 256) {
  constexpr u32 warps = 8;
  struct Sums {
    float totals[warps], sums[warps][warpLanes];
  };
  u32 row = blockIndex();
  const u32 col = takeCoordinate(row, p.colGroups) * warpLanes + laneIndex();
  const u32 splits = p.splits.value;
  const float* softmaxes = p.softmaxes + 2 * row * splits;
  const float* partials = p.partials + u64(row) * splits * p.valueDim + lesser(col, p.valueDim - 1);
  float maximum = lowest, total = 0, sum = 0, parts[spanKeys / warps];
#pragma unroll
  for (u32 i = 0; i < spanKeys / warps; i++) {
    const u32 split = i * warps + warpIndex();
    parts[i] = split < splits ? partials[split * p.valueDim] : 0;
  }
#pragma unroll
  for (u32 first = 0; first < spanKeys; first += warpLanes) {
    if (first + laneIndex() < splits)
      maximum = fmaxf(maximum, softmaxes[2 * (first + laneIndex())]);
  }
  maximum = warpMax(maximum);
#pragma unroll
  for (u32 i = 0; i < spanKeys / warps; i++) {
    const u32 split = i * warps + warpIndex();
    if (split >= splits) continue;
    const auto softmax = load<Vector<float, 2>>(softmaxes + 2 * split);
    const float factor = fastExp2(softmax.at[0] - maximum);
    total = fmaf(softmax.at[1], factor, total);
    sum = fmaf(parts[i], factor, sum);
  }
  Sums& all = shared<Sums>();
  all.sums[warpIndex()][laneIndex()] = sum;
  if (laneIndex() == 0) all.totals[warpIndex()] = total;
  syncBlock();
  if (warpIndex() > 0 || col >= p.valueDim) return;
#pragma unroll
  for (u32 warp = 1; warp < warps; warp++) {
    total += all.totals[warp];
    sum += all.sums[warp][laneIndex()];
  }
  writeResult(p, row, col, maximum, total, sum);
}
