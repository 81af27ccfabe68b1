// The three passes of f32 attention. In each, a team of four warps owns 64 tokens and walks over
// tiles of the tokens that they meet. Side 0 of a token is its q or k, and side 1 its dout or v.
//
//   pass           owns     walks    results
//   forward        q        k, v     1: out = weights * v
//   queryGradient  q, dout  k, v     0: dq = slopes * k
//   keyGradients   k, v     q, dout  0: dk = slopes * q, 1: dv = weights * dout
//
// Each result has one owner, so none needs atomics. An engine brings the tiles and multiplies them.
#pragma once
#include "attention-tokens.cuh"

enum class Pass { forward, queryGradient, keyGradients };

// Channels go in slabs of as many as a tile has tokens.
constexpr u32 slabChannels = 64;

// A lane's part of 64 x 64 sums, in the layout of `mma`: in two rows, 16 columns.
using LaneSums = float[32];

DEVICE u32 rowOfSum(u32 i) { return i % 4 / 2; }
DEVICE u32 firstColOfLane() { return laneIndex() % 4 * 2; }
DEVICE u32 colOfSum(u32 i) { return i / 4 * 8 + i % 2; }  // From there.

// The walked tokens that an owned one meets.
struct Span {
  u32 from, to;
};

template <Pass pass, class Params>
DEVICE Span spanOf(const Params& p, u32 length, u32 token) {
  if constexpr (pass == Pass::keyGradients) {
    const bool hidden = p.causal && token + p.queries > p.keys;
    return {hidden ? token + p.queries - p.keys : 0, token < length ? p.queries : 0};
  } else {
    return {0, p.causal ? countBelow(token + 1 + p.keys, p.queries, length) : length};
  }
}

// What one team does for one item of work. Heads count across the batch.
struct Task {
  u32 length, head, firstToken, slice;
  u32 firstRow;  // Of the results, for the head's token 0.
  // It walks these tiles of `shareHeads` heads. The first team of an item walks all that any does.
  u32 firstHead, firstTile, endTile;
};

// Items come in sections of K/V heads that fit the cache, and in each the longest come first.
template <Pass pass, class Params>
DEVICE Task taskOf(const Params& p, u32 item, u32 teams, u32 team) {
  Task task;
  task.slice = takeCoordinate(item, p.slices);
  const u32 share = takeCoordinate(item, p.shares);
  u32 kvHead = takeCoordinate(item, p.sectionHeads);
  u32 place = takeCoordinate(item, p.headItems) * teams + team;
  kvHead += item * p.sectionHeads.value;
  const u32 sequence = p.kvHeads.quotientOf(kvHead);
  task.length = unpaddedKeys(p.keyLengths, sequence, p.keys);
  if constexpr (pass == Pass::keyGradients) {
    task.head = kvHead;
    task.firstToken = place * tileTokens;
    task.firstHead = kvHead * p.group.value + share * p.shareHeads;
  } else {
    const u32 tiles = divideUp(p.queries, tileTokens);
    task.head = kvHead * p.group.value + takeCoordinate(place, p.group);
    task.firstToken = (place < tiles ? tiles - 1 - place : tiles) * tileTokens;
    task.firstHead = kvHead;
  }
  const u32 first = sequence * p.tokenRows;
  task.firstRow = share * p.shareRows + (p.tokenRows > 1 ? first * p.ownTokens + task.head - first
                                                         : task.head * p.ownTokens);
  const u32 widest = task.firstToken + (pass == Pass::keyGradients ? 0 : tileTokens - 1);
  const Span span = spanOf<pass>(p, task.length, widest);
  task.firstTile = span.from / tileTokens;
  task.endTile = task.firstToken < p.ownTokens ? divideUp(span.to, tileTokens) : 0;
  return task;
}

// The left side of a product over 64 walked tokens, with a unit for each of the lane's rows.
struct Weights {
  Parts fragments[4];
  float units[2];
};

// A team's sums for `Slabs` slabs of its results. For the current tile, the engine has:
//   startProduct(side, sums)              own * transpose(walked), of the parts alone
//   startMix(side, slab, weights, sums)   weights * walked, likewise
//   awaitProduct(side, sums), awaitMix(sums), terms(side), release(side), hasSlab(side, slab)
template <Pass pass, u32 Slabs, class Params>
struct TileWalker {
  static constexpr bool forward = pass == Pass::forward, ofKeys = pass == Pass::keyGradients;
  struct Row {
    Span span;
    TokenTerms terms[2];
    // Of the online softmax. Four lanes share a row, each with a part of the total.
    float maximum, total;
  };

  const Params& p;
  const Task& task;
  Row rows[2];
  LaneSums results[ofKeys ? 2 : 1][Slabs];

  DEVICE TileWalker(const Params& params, const Task& given) : p(params), task(given) {
#pragma unroll
    for (u32 i = 0; i < sizeof results / 4; i++)
      results[i / 32 / Slabs][i / 32 % Slabs][i % 32] = 0;
#pragma unroll
    for (u32 row = 0; row < 2; row++) {
      const u32 token = lesser(tokenOf(row), p.ownTokens - 1);
      const u64 index = u64(task.head) * wholeTiles(p.ownTokens) + token;
      rows[row].span = spanOf<pass>(p, task.length, token);
#pragma unroll
      for (u32 side = 0; side < (forward ? 1 : 2); side++) {
        rows[row].terms[side] = p.ownTerms[side][index];
      }
      rows[row].maximum = -3.40282347e38f;
      rows[row].total = 0;
    }
  }

  DEVICE u32 tokenOf(u32 row) const {
    return task.firstToken + warpIndex() % 4 * 16 + row * 8 + laneIndex() / 4;
  }

  static DEVICE float exponential(float x) { return fastExp2(x * 1.44269504f); }

  static DEVICE float quadMaximum(float value) {
    return acrossLanes(value, 4, [](float a, float b) { return fmaxf(a, b); });
  }

  // Calls `visit(i, row, terms)` for each sum, with the terms of its column.
  template <class Visit>
  DEVICE void forSums(const TokenTerms* terms, Visit visit) const {
    terms += firstColOfLane();
#pragma unroll
    for (u32 first = 0; first < 32; first += 4) {
      const auto pair = load<Vector<TokenTerms, 2>>(terms + colOfSum(first));
#pragma unroll
      for (u32 i = first; i < first + 4; i++) visit(i, rows[rowOfSum(i)], pair.at[i % 2]);
    }
  }

  // All passes round a score alike, and before they subtract from it: a huge one must cancel
  // itself.
  DEVICE float scoreOf(float sum, const Row& row, TokenTerms col) const {
    return multiplyUnfused(sum, row.terms[0].unit * p.scale * col.unit);
  }

  // Puts `hidden` where the tokens do not meet.
  DEVICE void mask(LaneSums& values, u32 firstCol, float hidden) const {
    const u32 end = lesser(rows[0].span.to, rows[1].span.to);
    if (firstCol + tileTokens <= end && (!ofKeys || firstCol >= rows[1].span.from)) return;
#pragma unroll
    for (u32 i = 0; i < 32; i++) {
      const Span span = rows[rowOfSum(i)].span;
      const i32 first = firstCol + firstColOfLane(), offset = colOfSum(i);
      if (offset >= i32(span.to) - first || (ofKeys && offset < i32(span.from) - first)) {
        values[i] = hidden;
      }
    }
  }

  // Turns scores into weights, and gives the factors by which earlier outputs shrink.
  DEVICE void absorb(LaneSums& scores, float (&shrinks)[2]) {
    float highest[2] = {rows[0].maximum, rows[1].maximum};
#pragma unroll
    for (u32 i = 0; i < 32; i++) highest[rowOfSum(i)] = fmaxf(highest[rowOfSum(i)], scores[i]);
#pragma unroll
    for (u32 row = 0; row < 2; row++) {
      highest[row] = quadMaximum(highest[row]);
      shrinks[row] = exponential(rows[row].maximum - highest[row]);
      rows[row].maximum = highest[row];
      rows[row].total *= shrinks[row];
    }
#pragma unroll
    for (u32 i = 0; i < 32; i++) {
      scores[i] = exponential(scores[i] - highest[rowOfSum(i)]);
      rows[rowOfSum(i)].total += scores[i];
    }
  }

  // The units of the walked tokens lie along the summed axis, so the weights take them in.
  DEVICE Weights weigh(LaneSums& values, const TokenTerms* terms) const {
    float largest[2] = {};
    forSums(terms, [&](u32 i, const Row&, TokenTerms col) {
      values[i] *= col.unit;
      largest[rowOfSum(i)] = fmaxf(largest[rowOfSum(i)], fabsf(values[i]));
    });
    const Unit units[2] = {Unit(quadMaximum(largest[0])), Unit(quadMaximum(largest[1]))};
    Weights weights;
#pragma unroll
    for (u32 k = 0; k < 4; k++) {
      weights.fragments[k] =
          partsOf([&](u32 i) { return values[8 * k + i] * units[rowOfSum(i)].inverse(); });
    }
#pragma unroll
    for (u32 row = 0; row < 2; row++) weights.units[row] = units[row].value();
    return weights;
  }

  // Tensor cores cut their sums off where an addition would round, so each tile's start from zero.
  template <class Engine>
  DEVICE void mix(Engine& engine, u32 side, LaneSums& values, const float (&shrinks)[2]) {
    const Weights weights = weigh(values, engine.terms(side));
#pragma unroll
    for (u32 slab = 0; slab < Slabs; slab++) {
      if (slab > 0 && !engine.hasSlab(side, task.slice * Slabs + slab)) break;
      LaneSums tile;
      LaneSums& sums = results[ofKeys ? side : 0][slab];
      engine.startMix(side, task.slice * Slabs + slab, weights, tile);
#pragma unroll
      for (u32 i = 0; i < 32; i++) sums[i] *= shrinks[rowOfSum(i)];
      engine.awaitMix(tile);
#pragma unroll
      for (u32 i = 0; i < 32; i++) sums[i] = fmaf(tile[i], weights.units[rowOfSum(i)], sums[i]);
    }
    engine.release(side);
  }

  template <class Engine>
  DEVICE void step(Engine& engine, u32 tile) {
    LaneSums weights;
    float shrinks[2] = {1, 1};
    engine.startProduct(0, weights);
    if constexpr (forward) {
      engine.awaitProduct(0, weights);
      forSums(engine.terms(0), [&](u32 i, const Row& row, TokenTerms col) {
        weights[i] = scoreOf(weights[i], row, col);
      });
      engine.release(0);
      mask(weights, tile * tileTokens, -floatOf(infinityBits));
      absorb(weights, shrinks);
      mix(engine, 1, weights, shrinks);
    } else {
      LaneSums slopes;
      engine.startProduct(1, slopes);
      engine.awaitProduct(0, weights);
      forSums(engine.terms(0), [&](u32 i, const Row& row, TokenTerms col) {
        const float excess = scoreOf(weights[i], row, col) - (ofKeys ? col : row.terms[0]).offset;
        weights[i] = exponential(excess > 0 ? 0 : excess);
      });
      mask(weights, tile * tileTokens, 0);
      engine.awaitProduct(1, slopes);
      forSums(engine.terms(1), [&](u32 i, const Row& row, TokenTerms col) {
        const float along = (ofKeys ? col : row.terms[1]).offset;
        slopes[i] = weights[i] * fmaf(slopes[i], row.terms[1].unit * col.unit, -along);
      });
      if constexpr (ofKeys) {
        syncWarp();  // There are no registers for loading the next terms any earlier.
      } else {
        engine.release(1);
      }
      mix(engine, 0, slopes, shrinks);
      if constexpr (ofKeys) mix(engine, 1, weights, shrinks);
    }
  }

  // Undoes a RoPE that pairs the halves of exactly these slabs.
  DEVICE void rotateBack(u32 row) {
    constexpr u32 dim = Slabs * slabChannels, half = Slabs * 16;
    const u32 start = (tokenOf(row) + (ofKeys ? 0 : p.keys - p.queries)) * dim + firstColOfLane();
    const float *cosines = p.cos + start, *sines = p.sin + start;
#pragma unroll
    for (u32 first = 2 * row; first < half; first += 4) {
      using Pair = Vector<float, 2>;
      const u32 at = colOfSum(first);
      const Pair cos[2] = {load<Pair>(cosines + at), load<Pair>(cosines + at + dim / 2)};
      const Pair sin[2] = {load<Pair>(sines + at), load<Pair>(sines + at + dim / 2)};
#pragma unroll
      for (u32 i = 0; i < 2; i++) {
        float &x = results[0][0][first + i], &y = results[0][Slabs - 1][(first + half) % 32 + i];
        const float rotated = fmaf(y, -sin[0].at[i], x * cos[0].at[i]);
        y = fmaf(x, -sin[1].at[i], y * cos[1].at[i]);
        x = rotated;
      }
    }
  }

  DEVICE void writeRow(u32 side, const LaneSums (&sums)[Slabs], u32 row, float factor) const {
    const u32 dim = p.dims[side];
    const u32 firstCol = task.slice * Slabs * slabChannels + firstColOfLane();
    const i32 cols = dim - firstCol;
    float* to = p.results[side] + u64(task.firstRow + tokenOf(row) * p.tokenRows) * dim + firstCol;
    const auto valueAt = [&](u32 i) {
      return sums[i / 16][i % 16 / 2 * 4 + 2 * row + i % 2] * factor;
    };
    if (dim % 2 == 0) {
#pragma unroll
      for (i32 i = 0; i < i32(16 * Slabs); i += 2) {
        if (4 * i < cols) store(to + 4 * i, Vector<float, 2>{{valueAt(i), valueAt(i + 1)}});
      }
    } else {
#pragma unroll
      for (i32 i = 0; i < i32(16 * Slabs); i++) {
        if (i / 2 * 8 + i % 2 < cols) to[i / 2 * 8 + i % 2] = valueAt(i);
      }
    }
  }

  DEVICE void write() {
#pragma unroll
    for (u32 row = 0; row < 2; row++) {
      const float total = forward ? teamSum(rows[row].total, 4) : 0;
      if (tokenOf(row) >= p.ownTokens) continue;
      if constexpr (forward) {
        const bool sees = rows[row].span.to > 0;
        if (p.logSumExp && task.slice == 0 && laneIndex() % 4 == 0) {
          p.logSumExp[task.head * p.queries + tokenOf(row)] =
              sees ? rows[row].maximum + logf(total) : 0;
        }
        writeRow(1, results[0], row, sees ? fastInverse(total) : 0);
      } else {
        if (p.cos) rotateBack(row);
        writeRow(0, results[0], row, p.scale);
        if constexpr (ofKeys) writeRow(1, results[1], row, 1);
      }
    }
  }
};
