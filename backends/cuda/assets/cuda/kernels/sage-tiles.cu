// Makes the tiles of sage-tiles.cuh: of codes for the attention op, and of floats for
// encoding-attention, which also needs the codes of its queries.
#include "codes.cuh"
#include "sage-tiles.cuh"

constexpr u32 tileThreads = 256, tileWarps = 8, warpKeys = tileKeys / tileWarps;

// For the whole block, with each thread's part of the tile's f16 values. Sums of 64 of them, by
// weights below 2, neither overflow f16 nor sink into its subnormals while the largest is moderate.
DEVICE void noteValues(TileNotes& notes, bool scaled, float largest, bool halfSums) {
  const u32 anyScaled = teamMax(scaled, tileThreads);
  largest = floatOf(teamMax(bitsOf(largest), tileThreads));
  if (threadIndex() > 0) return;
  notes.scaledValues = anyScaled;
  notes.halfSums = halfSums && largest >= 0.0625f && largest <= 256;
}

DEVICE TileNotes& notesOf(Chunk* tile, u32 tileChunks) {
  return reinterpret_cast<TileNotes*>(tile + tileChunks)[-1];
}

struct SageArrange {
  const u8* k;
  const u8* v;
  const float* kScales;
  const float* vScales;   // May be null,
  const i32* keyLengths;  // as may this.
  Chunk* tiles;
  u32 kvHeads;
  u32 keys;
  u32 keyCapacity;
  u32 keyGroup;
  u32 dim;
  u32 valueDim;
  u32 valueBytes;
  u32 width;
  u32 headTiles;
  u32 tileChunks;
  u32 halfSums;  // Whether they pay on this GPU.
};

// The first `count` elements from `from`, `stride` apart, and then zeros.
template <class T>
DEVICE Chunk gatherChunk(const T* from, u32 stride, u32 count) {
  Chunk chunk = {};
#pragma unroll
  for (u32 byte = 0; byte < 16; byte += sizeof(T)) {
    const u32 i = byte / sizeof(T);
    if (i < count) chunk.at[byte / 4] |= u32(from[i * stride]) << byte % 4 * 8;
  }
  return chunk;
}

KERNEL(sageArrange, SageArrange, 256, 2) {
  u32 head = blockIndex();
  const u32 firstKey = takeCoordinate(head, p.headTiles) * tileKeys;
  const u32 keys =
      countBelow(unpaddedKeys(p.keyLengths, head / p.kvHeads, p.keys), firstKey, tileKeys);
  const u32 first = head * p.keyCapacity + firstKey;
  Chunk* tile = p.tiles + u64(blockIndex()) * p.tileChunks;
  const u32 keyChunks = divideUp(p.dim, p.width) * p.width / 16 * tileKeys;
  for (u32 i = threadIndex(); i < keyChunks; i += tileThreads) {
    const u32 panel = i / panelChunks / tileKeys, key = i / panelChunks % tileKeys;
    const u32 depth = (panel * panelChunks + i % panelChunks) * 16;
    const u32 count = key < keys ? countBelow(p.dim, depth, 16) : 0;
    const u8* from = p.k + (first + key) * p.dim + depth;
    const u32 row = panel * tileKeys + rowOfKey(4 / p.valueBytes, key);
    store(tile + panelSlot(row, i % panelChunks),
          count > 0 && p.dim % 16 == 0 ? load<Chunk>(from) : gatherChunk(from, 1, count));
  }
  const u32 colChunks = panelChunks * p.valueBytes, chunkKeys = 16 / p.valueBytes;
  u32 largest = 0;
  for (u32 i = threadIndex(); i < divideUp(p.valueDim, p.width) * p.width * colChunks;
       i += tileThreads) {
    u32 colBlock = i;
    const u32 row = takeCoordinate(colBlock, p.width), chunk = takeCoordinate(colBlock, colChunks);
    const u32 col = colBlock * p.width + row, at = (first + chunk * chunkKeys) * p.valueDim + col;
    const u32 count = col < p.valueDim ? countBelow(keys, chunk * chunkKeys, chunkKeys) : 0;
    const Chunk values =
        p.valueBytes == 1 ? gatherChunk(p.v + at, p.valueDim, count)
                          : gatherChunk(reinterpret_cast<const u16*>(p.v) + at, p.valueDim, count);
#pragma unroll
    for (u32 half = 0; half < 8; half++)
      largest = greater(largest, values.at[half / 2] >> half % 2 * 16 & 0x7fff);
    const u32 panel = colBlock * p.valueBytes + chunk / panelChunks;
    store(tile + keyChunks + panelSlot(panel * p.width + row, chunk % panelChunks), values);
  }
  TileNotes& notes = notesOf(tile, p.tileChunks);
  const u32 key = threadIndex();
  const float valueScale =
      p.valueBytes == 2 && p.vScales && key < keys ? p.vScales[first + key] : 1;
  if (key < tileKeys) {
    const u32 group = head * divideUp(p.keyCapacity, p.keyGroup) + (firstKey + key) / p.keyGroup;
    notes.keyScales[key] = key < keys ? p.kScales[group] : 0;
    notes.valueScales[key] = valueScale;
  }
  if (p.valueBytes == 2) noteValues(notes, valueScale != 1, fromHalf(largest), p.halfSums);
}

// Heads are whole quads, and no wider than 128. A warp takes whole tokens, and a lane one quad.
struct SageEncode {
  const float* q;
  const float* k;
  const float* v;
  float* columns;  // [batch, kvHeads, strips, 32] of Columns.
  u32* qCodes;
  float* qScales;
  float* vScales;  // For i8 values.
  Chunk* tiles;
  u32 queries;
  u32 keys;
  u32 dim;
  u32 dimChunks;
  u32 valueDim;
  u32 valueBytes;
  u32 queryGroup;  // 1, or 128.
  u32 oneScale;    // Whether the keys of a tile share one, or else each has its own.
  u32 smoothKeys;
  u32 strips;
  u32 stripTiles;
  u32 width;
  u32 headTiles;
  u32 allTiles;
  u32 tileChunks;
  u32 halfSums;
  u32 leastField;  // As in NarrowRows.
  u32 mostField;
};

using Quad = Vector<float, 4>;

// A lane's part of a block's tokens, with zeros outside the head.
template <u32 Count>
struct Tokens {
  Quad at[Count];

  DEVICE Tokens(const float* x, u32 head, u32 tokens, u32 dim, u32 blockToken) {
    const u32 first = blockToken + warpIndex() * Count, col = 4 * laneIndex();
    x += (head * tokens + first) * dim + col;
#pragma unroll
    for (u32 i = 0; i < Count; i++) {
      at[i] = first + i < tokens && col < dim ? load<Quad>(x + i * dim) : Quad{};
    }
  }

  DEVICE u32 largestOf(u32 token) const {
    const float* x = at[token].at;
    return greater(greater(magnitudeBits(x[0]), magnitudeBits(x[1])),
                   greater(magnitudeBits(x[2]), magnitudeBits(x[3])));
  }

  // Calls `take(token of the block, codes, scale)`, with a scale for each token or for the block.
  template <class Take>
  DEVICE void encode(bool oneScale, Take take) const {
    float scale = 0, inverse = 0;
    const auto measure = [&](u32 largest, u32 team) {
      scale = storedScale(floatOf(teamMax(largest, team)) / 127);
      inverse = inverseOf(scale);
    };
    if (oneScale) {
      u32 largest = 0;
#pragma unroll
      for (u32 i = 0; i < Count; i++) largest = greater(largest, largestOf(i));
      measure(largest, tileThreads);
    }
#pragma unroll
    for (u32 i = 0; i < Count; i++) {
      if (!oneScale) measure(largestOf(i), warpLanes);
      const auto scaled = [&](u32 col) { return multiplyUnfused(at[i].at[col], inverse); };
      take(warpIndex() * Count + i, roundedBytes(scaled(0), scaled(1), scaled(2), scaled(3)),
           scale);
    }
  }
};

// What a lane knows of its four columns.
struct Columns {
  Quad keySums;
  Chunk largestValues;

  DEVICE void include(const Quad& keys, const Chunk& values) {
#pragma unroll
    for (u32 i = 0; i < 4; i++) {
      keySums.at[i] += keys.at[i];
      largestValues.at[i] = greater(largestValues.at[i], values.at[i] & 0x7fffffff);
    }
  }

  // Of all warps, in a fixed order. Call it once in a kernel.
  DEVICE Columns ofBlock() const {
    auto& parts = shared<Vector<Columns, tileThreads>>();
    parts.at[threadIndex()] = *this;
    syncBlock();
    Columns all = {};
#pragma unroll 2
    for (u32 i = laneIndex(); i < tileThreads; i += warpLanes)
      all.include(parts.at[i].keySums, parts.at[i].largestValues);
    return all;
  }
};

KERNEL(sageMeasure, SageEncode, 256, 2) {
  u32 head = blockIndex();
  const u32 first = takeCoordinate(head, p.strips) * p.stripTiles;
  Columns own = {};
#pragma unroll 1
  for (u32 tile = first; tile < lesser(first + p.stripTiles, p.headTiles); tile++) {
    const Tokens<warpKeys> k(p.k, head, p.smoothKeys ? p.keys : 0, p.dim, tile * tileKeys);
    const Tokens<warpKeys> v(p.v, head, p.valueBytes == 1 ? p.keys : 0, p.valueDim,
                             tile * tileKeys);
#pragma unroll
    for (u32 i = 0; i < warpKeys; i++) {
      const float* x = v.at[i].at;
      own.include(k.at[i], {{bitsOf(x[0]), bitsOf(x[1]), bitsOf(x[2]), bitsOf(x[3])}});
    }
  }
  own = own.ofBlock();
  if (warpIndex() == 0)
    reinterpret_cast<Columns*>(p.columns)[blockIndex() * warpLanes + laneIndex()] = own;
}

DEVICE void encodeQueries(const SageEncode& p, u32 block) {
  u32 head = block;
  const u32 first = takeCoordinate(head, divideUp(p.queries, 128)) * 128;
  const bool oneScale = p.queryGroup > 1;
  Tokens<128 / tileWarps>(p.q, head, p.queries, p.dim, first)
      .encode(oneScale, [&](u32 token, u32 codes, float scale) {
        if (first + token >= p.queries) return;
        const u32 row = head * p.queries + first + token, words = 4 * p.dimChunks;
        if (laneIndex() < words) p.qCodes[row * words + laneIndex()] = codes;
        if (laneIndex() == 0 && (!oneScale || token == 0))
          p.qScales[oneScale ? block : row] = scale;
      });
}

// In these two, `panels` are those of the values. A warp's keys are 8 bytes or a chunk of each row.
DEVICE void encodeValues(const SageEncode& p, Chunk* panels, const Tokens<warpKeys>& v,
                         const Chunk& largest, float* scales) {
#pragma unroll
  for (u32 i = 0; i < 4; i++) {
    const u32 col = 4 * laneIndex() + i;
    const float scale = storedScale(floatOf(largest.at[i]) / 127), inverse = inverseOf(scale);
    if (scales && col < p.valueDim) scales[col] = scale;
    const auto scaled = [&](u32 key) { return multiplyUnfused(v.at[key].at[i], inverse); };
    const auto word = [&](u32 key) {
      return roundedBytes(scaled(key), scaled(key + 1), scaled(key + 2), scaled(key + 3));
    };
    if (col >= p.width) continue;
    store(panels[panelSlot(col, warpIndex() / 2)].at + warpIndex() % 2 * 2,
          Vector<u32, 2>{{word(0), word(4)}});
  }
}

// Each key's values get a power of two, as in the convert op.
DEVICE void narrowValues(const SageEncode& p, Chunk* panels, Tokens<warpKeys>& v, u32 keys,
                         TileNotes& notes) {
  bool scaled = false;
  u32 largest = 0;
#pragma unroll
  for (u32 i = 0; i < warpKeys; i++) {
    const u32 key = warpIndex() * warpKeys + i, field = teamMax(v.largestOf(i), warpLanes) >> 23;
    const u32 wanted = field == 255 ? field : lesser(greater(field, p.leastField), p.mostField);
    const float scale = key >= keys ? 1 : field ? floatOf((127 + field - wanted) << 23) : 0;
    if (laneIndex() == 0) notes.valueScales[key] = scale;
    scaled |= scale != 1;
#pragma unroll
    for (float& value : v.at[i].at) value *= field ? floatOf((127 + wanted - field) << 23) : 0;
    largest = greater(largest, v.largestOf(i));
  }
  noteValues(notes, scaled, floatOf(largest), p.halfSums);
  if (4 * laneIndex() >= p.width) return;
#pragma unroll
  for (u32 i = 0; i < 4; i++) {
    const auto word = [&](u32 key) { return roundedHalves(v.at[key].at[i], v.at[key + 1].at[i]); };
    const u32 row = warpIndex() / panelChunks * p.width + 4 * laneIndex() + i;
    store(panels + panelSlot(row, warpIndex() % panelChunks),
          Chunk{{word(0), word(2), word(4), word(6)}});
  }
}

DEVICE void encodeTile(const SageEncode& p, u32 index) {
  u32 head = index;
  const u32 firstKey = takeCoordinate(head, p.headTiles) * tileKeys, keys = p.keys - firstKey;
  Tokens<warpKeys> k(p.k, head, p.keys, p.dim, firstKey),
      v(p.v, head, p.keys, p.valueDim, firstKey);
  Columns columns = {};
  for (u32 strip = warpIndex(); strip < p.strips; strip += tileWarps) {
    const Columns part = reinterpret_cast<const Columns*>(
        p.columns)[(head * p.strips + strip) * warpLanes + laneIndex()];
    columns.include(part.keySums, part.largestValues);
  }
  columns = columns.ofBlock();
#pragma unroll
  for (u32 col = 0; col < 4; col++) {
    const float mean = columns.keySums.at[col] / p.keys;
#pragma unroll
    for (u32 i = 0; i < warpKeys; i++) {
      if (warpIndex() * warpKeys + i < keys) k.at[i].at[col] -= mean;
    }
  }
  Chunk* tile = reinterpret_cast<Chunk*>(&shared<KeyTile<Float16, 128>>());
  TileNotes& notes = notesOf(tile, p.tileChunks);
  k.encode(p.oneScale, [&](u32 key, u32 codes, float scale) {
    const u32 lane = laneIndex(), row = p.valueBytes == 1 ? rowOfKey(4, key) : rowOfKey(2, key);
    if (4 * lane < p.width)
      tile[panelSlot(lane / 16 * tileKeys + row, lane / 4 % 4)].at[lane % 4] = codes;
    if (lane == 0) notes.keyScales[key] = scale;
  });
  Chunk* values = tile + p.width / 16 * tileKeys;
  if (p.valueBytes == 1) {
    const bool publishes = firstKey == 0 && warpIndex() == 0;
    encodeValues(p, values, v, columns.largestValues,
                 publishes ? p.vScales + head * p.valueDim : nullptr);
  } else {
    narrowValues(p, values, v, keys, notes);
  }
  syncBlock();
  for (u32 i = threadIndex(); i < p.tileChunks; i += tileThreads) {
    store(p.tiles + u64(index) * p.tileChunks + i, load<Chunk>(tile + i));
  }
}

// The last tiles come first, while the cache still has them from `sageMeasure`.
KERNEL(sageEncode, SageEncode, 256, 2) {
  if (blockIndex() < p.allTiles) return encodeTile(p, p.allTiles - 1 - blockIndex());
  encodeQueries(p, blockIndex() - p.allTiles);
}
