// The online softmax of quantized attention, for a warp's strip of 16 queries, in the layout of
// `mma` and wgmma. Its instructions bound the kernels, so a score costs as few as can be: a share
// of an integer maximum, a conversion, one FMA, the exponential, an addition and a share of
// packing.
#pragma once
#include "sage-tiles.cuh"

// Up to sm_80, converting an integer takes the exponentials' slow unit. There, sums of heads up to
// this deep start from the bits of `wholeBias`, and a subtraction converts them.
constexpr u32 biasedDepth = __CUDA_ARCH__ < 860 ? 256 : 0;

// For integers alone.
constexpr bool hasMaximumOfThree = __CUDA_ARCH__ == 900;

// The keys that some queries see.
struct Sight {
  i32 reach;  // Of the first query, under a causal mask.
  u32 length;

  template <class Params>
  DEVICE Sight(const Params& p, u32 head, u32 firstQuery)
      : reach(p.causal ? firstQuery + 1 + p.keys - p.queries : p.keys),
        length(unpaddedKeys(p.keyLengths, head / p.heads, p.keys)) {}

  DEVICE u32 keysOf(u32 row) const { return clamp(reach + row, 0, length); }

  // How many of the launch's span of tiles the first `rows` queries see.
  template <class Params>
  DEVICE u32 tilesOf(const Params& p, u32 rows) const {
    return rows ? countBelow(divideUp(keysOf(rows - 1), tileKeys), p.firstTile, p.spanTiles) : 0;
  }
};

template <class Value, u32 Width>
struct Strip {
  static constexpr u32 perWord = Value::perWord, fragments = 8 / perWord;
  static constexpr bool ofCodes = perWord == 4;
  using Scores = i32[tileKeys / 8][4];
  using Weights = float[tileKeys / 8][4];
  using Sums = typename Value::Sum[Width / 8][4];

  // One query, in base 2. Four lanes share it, each with a part of the total.
  struct Row {
    float factor, maximum, total;
    float shrink;  // The factor that the sums are due.
    float peak;    // For f16: the largest product so far of a weight and its values' scale.

    // Sums are held in multiples of this power of two.
    DEVICE float unit() const { return floatOf(bitsOf(peak) & infinityBits); }
  } rows[2];
  bool scaledValues;

  template <class Params>
  DEVICE void start(const Params& p, Sums& sums, u32 head, u32 firstQuery, u32 firstCol) {
    scaledValues = false;
#pragma unroll
    for (u32 row = 0; row < 2; row++) {
      const u32 query = lesser(firstQuery + 8 * row + quadIndex(), p.queries - 1);
      const float scale = p.qScales[head * p.queryGroups + p.queryGroup.quotientOf(query)];
      const float maximum =
          continues(p) ? stateOf(p, head * p.queries + query, firstCol)[0] : -largest;
      rows[row] = {scale * p.scale * 1.44269504f, maximum, 0, 1, 1};
    }
    // Integer sums lie around 2^31, so that one unsigned product can shrink them.
#pragma unroll
    for (u32 i = 0; i < Width / 2; i++) sums[i / 4][i % 4] = ofCodes ? i32(1u << 31) : 0;
  }

  // Turns a tile's scores into weights: 127 p for i8 values. `firstRow` is the strip's in `sight`.
  // `oneScale` says that the keys share one, and `biased` that the scores started from the bias.
  DEVICE void weigh(Weights& weights, const Scores& scores, const TileNotes& notes, Sight sight,
                    u32 firstRow, u32 firstKey, bool oneScale, bool biased) {
    const bool masked = firstKey + tileKeys > sight.keysOf(firstRow);
    const bool plain = oneScale && !masked;
    const float keyScale = plain ? notes.keyScales[0] : 1;
    float tops[2], factors[2] = {rows[0].factor * keyScale, rows[1].factor * keyScale};
    if (hasMaximumOfThree && plain) {
#pragma unroll
      for (u32 row = 0; row < 2; row++) {
        tops[row] =
            quadMaximum(laneMaximum(scores, row, [](i32 a, i32 b) { return greater(a, b); }));
      }
      convert<false>(weights, scores);
    } else {
      biased ? convert<true>(weights, scores) : convert<false>(weights, scores);
      if (!plain) scaleByKey(weights, notes.keyScales);
      if (masked) mask(weights, sight, firstRow, firstKey);
#pragma unroll
      for (u32 row = 0; row < 2; row++) {
        tops[row] =
            quadMaximum(laneMaximum(weights, row, [](float a, float b) { return fmaxf(a, b); }));
      }
    }
    exponentiate(weights, tops, factors);
    if constexpr (!ofCodes) {
      scaledValues |= notes.scaledValues != 0;
      if (scaledValues) takeValueScales(weights, notes);
    }
  }

  // Maxima soon settle, and most tiles then leave the sums alone.
  DEVICE void shrink(Sums& sums) {
#pragma unroll
    for (u32 row = 0; row < 2; row++) {
      const float factor = rows[row].shrink;
      if (!anyLane(factor != 1)) continue;
      if constexpr (ofCodes) {
        const u32 fraction = 2 * u32(roundToEven(factor * 2147483648.f)) + 1;
        // 2^31 (2^32 - fraction + 1), which also rounds. The low bits are too small to matter, but
        // with zeros there some compilers would build this number anew for each sum.
        const u64 recentring = u64((0 - fraction) / 2 + 1) << 32 | fraction >> 16;
        forEach(sums, row,
                [&](i32& sum, u32) { sum = (u64(u32(sum)) * fraction + recentring) >> 32; });
      } else {
        forEach(sums, row, [&](float& sum, u32) { sum *= factor; });
      }
    }
  }

  static DEVICE void pack(Chunk (&packed)[fragments], const Weights& weights) {
#pragma unroll
    for (u32 i = 0; i < 4 * fragments; i++) {
      const float* pair = weights[i / 2 * perWord / 2] + i % 2 * 2;
      if constexpr (ofCodes) {
        const float* next = weights[i / 2 * 2 + 1] + i % 2 * 2;
        packed[i / 4].at[i % 4] = roundedBytes(pair[0], pair[1], next[0], next[1]);
      } else {
        packed[i / 4].at[i % 4] = roundedHalves(pair[0], pair[1]);
      }
    }
  }

  // Results leave in pairs. Where rows are odd, or must be joined to those of an earlier span, they
  // go by way of `spare`.
  template <class Params>
  DEVICE void write(const Params& p, const Sums& sums, u32 head, u32 firstQuery, u32 firstCol) {
    // These shuffles keep all that follows from them out of registers until now.
    head = shuffle(head, 0);
    firstQuery = shuffle(firstQuery, 0);
    const Sight sight(p, head, firstQuery);
    const float* vScales = p.vScales + (ofCodes ? head / p.headsPerKvHead * p.valueDim : 0);
    const bool direct = p.valueDim % 2 == 0 && !continues(p);
    const u32 first = firstCol + 2 * quadLane(), cols = countBelow(p.valueDim, first, Width);
    float values[Width / 8][4];
#pragma unroll
    for (u32 tile = 0; tile < Width / 8; tile++) {
      Vector<float, 2> scales = {{1, 1}};
      if (ofCodes && direct && 8 * tile < cols)
        scales = load<Vector<float, 2>>(vScales + first + 8 * tile);
#pragma unroll
      for (u32 i = 0; i < 4; i++) values[tile][i] = valueOf(sums[tile][i]) * scales.at[i % 2];
    }
#pragma unroll
    for (u32 row = 0; row < 2; row++) {
      const Row& own = rows[row];
      const u32 query = firstQuery + 8 * row + quadIndex(), line = head * p.queries + query;
      const u32 count = query < p.queries ? cols : 0;
      float total = teamSum(own.total, 4), earlier = 0;
      if (ofCodes && p.states) {
        float* state = stateOf(p, line, firstCol);
        if (continues(p) && count > 0) earlier = state[1] * fastExp2(state[0] - own.maximum);
        total += earlier;
        syncWarp();
        if (quadLane() == 0 && count > 0) store(state, Vector<float, 2>{{own.maximum, total}});
      }
      const float inverse = sight.keysOf(8 * row + quadIndex()) ? fastInverse(total) : 0;
      const float unit = ofCodes ? 1 : own.unit();
      float* out = p.out + line * p.valueDim + first;
      float* pairs = direct ? out : p.spare + u64(line) * (p.valueDim + p.valueDim % 2) + first;
#pragma unroll
      for (u32 tile = 0; tile < Width / 8; tile++) {
        const float* pair = values[tile] + 2 * row;
        if (8 * tile < count)
          store(pairs + 8 * tile,
                Vector<float, 2>{{pair[0] * inverse * unit, pair[1] * inverse * unit}});
      }
#pragma unroll 1
      for (u32 col = 0; !direct && col < count; col += col % 2 ? 7 : 1) {
        out[col] = pairs[col] * (ofCodes ? vScales[first + col] : 1) +
                   (continues(p) ? out[col] * (earlier * inverse) : 0);
      }
    }
  }

 private:
  static constexpr float largest = 3.40282347e38f;

  template <class Params>
  static DEVICE bool continues(const Params& p) {
    return ofCodes && p.firstTile > 0;
  }

  template <class Params>
  static DEVICE float* stateOf(const Params& p, u32 line, u32 firstCol) {
    return p.states + 2 * (u64(line) * divideUp(p.valueDim, Width) + firstCol / Width);
  }

  static DEVICE float valueOf(i32 sum) { return i32(sum ^ 1u << 31); }
  static DEVICE float valueOf(float sum) { return sum; }

  // Visits a lane's elements of one row, each with its index among them.
  template <class Tiles, class Visit>
  static DEVICE void forEach(Tiles& tiles, u32 row, Visit visit) {
#pragma unroll
    for (u32 i = 0; i < 2 * sizeof tiles / sizeof *tiles; i++)
      visit(tiles[i / 2][2 * row + i % 2], i);
  }

  template <class T, class Greater>
  static DEVICE T laneMaximum(const T (&tiles)[tileKeys / 8][4], u32 row, Greater greaterOf) {
    T tops[2] = {};
    forEach(tiles, row,
            [&](T value, u32 i) { tops[i / 9] = i % 9 ? greaterOf(tops[i / 9], value) : value; });
    return greaterOf(tops[0], tops[1]);
  }

  static DEVICE float quadMaximum(float value) {
    return acrossLanes(value, 4, [](float a, float b) { return fmaxf(a, b); });
  }

  template <bool Biased>
  static DEVICE void convert(Weights& weights, const Scores& scores) {
#pragma unroll
    for (u32 i = 0; i < 32; i++) {
      const i32 score = scores[i / 4][i % 4];
      weights[i / 4][i % 4] = Biased ? floatOf(score) - wholeBias : score;
    }
  }

  static DEVICE void scaleByKey(Weights& weights, const float* scales) {
#pragma unroll
    for (u32 first = 0; first < 16; first += perWord) {
      const auto own =
          load<Vector<float, perWord>>(scales + keyOfScore(perWord, quadLane(), first));
#pragma unroll
      for (u32 j = 0; j < 2 * perWord; j++) {
        const u32 i = first + j / 2;
        weights[i / 2][j % 2 * 2 + i % 2] *= own.at[j / 2];
      }
    }
  }

  static DEVICE void mask(Weights& weights, Sight sight, u32 firstRow, u32 firstKey) {
    // Few tiles are masked. The shuffle keeps their bounds from taking registers in the others.
    sight.reach = shuffle(u32(sight.reach), 0);
#pragma unroll
    for (u32 row = 0; row < 2; row++) {
      const u32 seen = sight.keysOf(firstRow + 8 * row + quadIndex());
      const i32 end = seen - firstKey - keyOfScore(perWord, quadLane(), 0);
      forEach(weights, row, [&](float& weight, u32 i) {
        if (i32(keyOfScore(perWord, 0, i)) >= end) weight = -floatOf(infinityBits);
      });
    }
  }

  // A row's scores are its `weights` times its factor, and `tops` are the largest of those.
  DEVICE void exponentiate(Weights& weights, const float (&tops)[2], float (&factors)[2]) {
    constexpr float gain = ofCodes ? 6.98868469f : 0;  // log2(127)
    float offsets[2];
#pragma unroll
    for (u32 row = 0; row < 2; row++) {
      Row& own = rows[row];
      // With a factor of 0, a masked score would become NaN.
      if (factors[row] < smallestNormal) factors[row] = smallestNormal;
      const float highest = fmaxf(own.maximum, multiplyUnfused(tops[row], factors[row]));
      own.shrink = fastExp2(own.maximum - highest);
      own.maximum = highest;
      offsets[row] = gain - highest;
    }
    // In one FMA with its rounded self, a huge score would not cancel.
    if (anyLane(fmaxf(fabsf(offsets[0]), fabsf(offsets[1])) > 1024)) {
#pragma unroll
      for (u32 row = 0; row < 2; row++) {
        const float top = fmaxf(tops[row], -largest);
        forEach(weights, row, [&](float& weight, u32) { weight -= top; });
        offsets[row] = multiplyUnfused(tops[row], factors[row]) - rows[row].maximum + gain;
      }
    }
#pragma unroll
    for (u32 row = 0; row < 2; row++) {
      float total = 0;
      forEach(weights, row, [&](float& weight, u32 i) {
        weight = fastExp2(fmaf(weight, factors[row], offsets[row]));
        total = i ? total + weight : weight;
      });
      rows[row].total = fmaf(rows[row].total, rows[row].shrink, total);
    }
  }

  // Multiplies weights by their values' scales, and takes them back into the range of f16.
  DEVICE void takeValueScales(Weights& weights, const TileNotes& notes) {
    scaleByKey(weights, notes.valueScales);
#pragma unroll
    for (u32 row = 0; row < 2; row++) {
      Row& own = rows[row];
      const float carried = own.shrink * own.unit();
      own.peak = fmaxf(own.peak * own.shrink, smallestNormal);
      forEach(weights, row, [&](float weight, u32) { own.peak = fmaxf(own.peak, weight); });
      own.peak = quadMaximum(own.peak);
      const float inverse = floatOf((254u << 23) - bitsOf(own.unit()));
      forEach(weights, row, [&](float& weight, u32) { weight *= inverse; });
      own.shrink = carried * inverse;
    }
  }
};
