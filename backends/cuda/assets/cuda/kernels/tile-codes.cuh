// Writes the codes that the threads of a tile hold.
#pragma once
#include "tiles.cuh"

// A segment's codes, a byte each.
using Words = u32[unitLength / 4];

// A warp's codes, on their way to stores of whole sectors.
struct Outbox {
  Chunk chunks[tileUnits / warpLanes][4 * warpLanes];
};

// Codes of `width` bits in the bytes of two words, as bytes that hold two each.
DEVICE u32 paired(u32 low, u32 high, u32 width) {
  const u32 mask = ((1u << width) - 1) * 0x01010101;
  low &= mask, high &= mask;
  return pickBytes(low | low >> (8 - width), high | high >> (8 - width), 0x6420);
}

// Stored rows, of `pitch` codes of `width` bits.
struct CodeRows {
  u8* codes;
  u32 pitch, width;

  // Writes the first `count` codes of a chunk. Only rows of bytes may end within one.
  DEVICE void write(u32 index, const Chunk* from, u32 count) const {
    if (count == 0) return;
    if (pitch % sizeof(Chunk) != 0) {
#pragma unroll 1
      for (u32 i = 0; i < count; i++) codes[index + i] = reinterpret_cast<const u8*>(from)[i];
      return;
    }
    const Chunk bytes = *from;
    if (width == 8) return store(codes + index, bytes);
    const u32 low = paired(bytes.at[0], bytes.at[1], width);
    const u32 high = paired(bytes.at[2], bytes.at[3], width);
    if (width == 4) return store(codes + index / 2, Vector<u32, 2>{{low, high}});
    store(codes + index / 4, paired(low, high, 4));
  }
};

// Four lanes write each segment.
DEVICE void writeLines(const Words& words, CodeRows rows, Segment own) {
  Chunk* outbox = shared<Outbox>().chunks[warpIndex()];
  const auto slot = [&](u32 lane, u32 chunk) { return outbox + 4 * lane + (chunk ^ lane / 2 % 4); };
#pragma unroll
  for (u32 i = 0; i < 4; i++) {
    *slot(laneIndex(), i) = {{words[4 * i], words[4 * i + 1], words[4 * i + 2], words[4 * i + 3]}};
  }
  syncWarp();
  const u32 start = own.line * rows.pitch + own.first;
  const u32 length = own.exists ? countBelow(rows.pitch, own.first, unitLength) : 0;
  const u32 chunk = laneIndex() % 4, skipped = chunk * sizeof(Chunk);
#pragma unroll
  for (u32 step = 0; step < 4; step++) {
    const u32 lane = 8 * step + laneIndex() / 4;
    const u32 index = shuffle(start, lane) + skipped;
    rows.write(index, slot(lane, chunk), countBelow(shuffle(length, lane), skipped, sizeof(Chunk)));
  }
  syncWarp();
}

// The warp's 32 columns go back into rows.
DEVICE void writeColumns(const Words& words, CodeRows rows, u32 top, u32 left, u32 height) {
  Chunk* outbox = shared<Outbox>().chunks[warpIndex()];
#pragma unroll
  for (u32 row = 0; row < unitLength; row++) {
    reinterpret_cast<u8*>(outbox)[row * warpLanes + laneIndex()] = words[row / 4] >> row % 4 * 8;
  }
  syncWarp();
  const u32 col = left + warpIndex() * warpLanes + laneIndex() % 2 * sizeof(Chunk);
#pragma unroll
  for (u32 step = 0; step < 4; step++) {
    const u32 chunk = step * warpLanes + laneIndex(), row = chunk / 2;
    const u32 count = row < height ? countBelow(rows.pitch, col, sizeof(Chunk)) : 0;
    rows.write((top + row) * rows.pitch + col, outbox + chunk, count);
  }
  syncWarp();
}
