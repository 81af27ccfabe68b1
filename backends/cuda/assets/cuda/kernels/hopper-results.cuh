// The epilogue of Hopper's products: a warp turns its sums into results, and stores them by TMA.
#pragma once
#include "row-terms.cuh"
#include "tile-order.cuh"
#include "warpgroups.cuh"

// 16 rows of 32 results, on their way out.
using ResultBox = SwizzledTile<16>;

// For 16 rows in each of `Strips` of 64, in parts of 32 columns. Make it before the products, so
// that the scales arrive while those run.
template <class Product, class Sum, u32 Strips, u32 Parts>
struct ResultWriter {
  static constexpr bool ofCodes = Sum(1) / 2 == 0;
  // Beside so many sums there is room for the terms of one part, and for nothing rare.
  static constexpr bool isCrowded = Strips * Parts > 8, measures = ofCodes && !isCrowded;
  static constexpr u32 earlyParts = isCrowded ? 1 : Parts;
  using Words = u32[16];

  const Product& p;
  const Tile corner;
  // Each lane has those of its own two rows in each strip, and of one column in each part.
  StoredTerms ofRows[Strips][2], ofCols[Parts];
  float biases[Parts];

  DEVICE ResultWriter(const Product& product, Tile ownCorner) : p(product), corner(ownCorner) {
#pragma unroll
    for (u32 i = 0; i < 2 * Strips; i++) {
      const u32 row = lesser(corner.row + i / 2 * 64 + i % 2 * 8 + laneIndex() / 4, p.m - 1);
      if (ofCodes) ofRows[i / 2][i % 2] = termsOfA(p, corner.matrix * p.m + row);
    }
#pragma unroll
    for (u32 part = 0; part < earlyParts; part++) fetch(part);
  }

  DEVICE void fetch(u32 part) {
    const u32 col = lesser(corner.col + 32 * part + laneIndex(), p.n - 1);
    if (ofCodes) ofCols[part] = termsOfB(p, corner.matrix * p.n + col);
    biases[part] = p.bias ? p.bias[col] : 0;
  }

  // Replaces each word by `change(word, which of the two rows, what ofLane gives for its column)`.
  template <class OfLane, class Change>
  static DEVICE void update(Words& words, OfLane ofLane, Change change) {
#pragma unroll
    for (u32 i = 0; i < 8; i++) {
      const auto ofCol = ofLane(i / 2 * 8 + laneIndex() % 4 * 2 + i % 2);
#pragma unroll
      for (u32 row = 0; row < 2; row++) {
        u32& word = words[i / 2 * 4 + 2 * row + i % 2];
        word = bitsOf(change(word, row, ofCol));
      }
    }
  }

  DEVICE void makeValues(Words& words, u32 strip, u32 part) const {
    const StoredTerms(&rows)[2] = ofRows[strip];
    if (ofCodes && !isCrowded && (p.aOffsets || p.bOffsets) && p.toFloat) {
      const RowTerms own = ofCols[part];
      update(
          words, [&](u32 lane) { return own.inLane(lane); },
          [&](i32 sum, u32 row, RowTerms col) { return valueOf(sum, rows[row], col, p.k); });
    } else if (ofCodes && p.toFloat) {
      update(
          words, [&](u32 lane) { return shuffle(ofCols[part].scale, lane); },
          [&](i32 sum, u32 row, float col) { return fmaf(sum * rows[row].scale, col, 0); });
    }
    if (!p.bias) return;
    update(
        words, [&](u32 lane) { return shuffle(biases[part], lane); },
        [](u32 value, u32, float bias) { return floatOf(value) + bias; });
  }

  DEVICE void send(ResultBox& box, const Words& words, u32 row, u32 col) const {
    const u32 lane = laneIndex(), matrix = corner.split * p.batch + corner.matrix;
    if (lane == 0) awaitStoredBoxes<1>();
    syncWarp();
    // Odd rows start with the other half of the box, so that no two lanes meet in a bank.
    const bool isOdd = lane / 4 % 2;
    const u32 first = 128 * (lane / 4) + (lane % 4 * 8 ^ lane / 4 * 16 ^ isOdd * 64);
#pragma unroll
    for (u32 i = 0; i < 16; i += 2) {
      const Vector<u32, 2> pair{
          {isOdd ? words[i ^ 8] : words[i], isOdd ? words[(i ^ 8) + 1] : words[i + 1]}};
      // The swizzle of `box.chunk`, in a form that needs one register for all eight addresses.
      store(reinterpret_cast<u8*>(&box) + (first ^ i / 4 * 32) + i % 4 * 512, pair);
    }
    fenceForAsync();
    syncWarp();
    if (p.n % 4 == 0) {
      if (lane == 0) storeBox(p.cMap, col, row, matrix, &box);
    } else if (col + lane < p.n) {
      u32* out = p.c + (u64(matrix) * p.m + row) * p.n + col + lane;
#pragma unroll 1
      for (u32 i = 0; i < countBelow(p.m, row, 16); i++, out += p.n) {
        *out = box.chunk(i, lane / 4)->at[lane % 4];
      }
    }
  }

  // The last two boxes may still be read when it returns.
  DEVICE void write(const Sum (&sums)[Strips][16 * Parts], ResultBox (&boxes)[2]) {
    u32 largest = 0;
#pragma unroll
    for (u32 box = 0; box < Strips * Parts; box++) {
      const u32 strip = box % Strips, part = box / Strips;
      if (strip + 1 == Strips && part + earlyParts < Parts) fetch(part + earlyParts);
      Words words;
#pragma unroll
      for (u32 i = 0; i < 16; i++) words[i] = bitsOf(sums[strip][16 * part + i]);
      makeValues(words, strip, part);
      if (measures && p.largest) {
        // Sums outside the matrix are zeros.
#pragma unroll
        for (u32 i = 0; i < 16; i++) largest = greater(largest, words[i] & 0x7fffffff);
      }
      send(boxes[box % 2], words, corner.row + 64 * strip, corner.col + 32 * part);
    }
    if (measures && p.largest) {
      largest = teamMax(largest, warpLanes);
      if (laneIndex() == 0) raiseAtomically(p.largest, largest);
    }
  }
};
