// Brings a matrix into the one layout that products read: rows along the summed axis, padded with
// zeros to whole chunks, with a byte for each integer code.
#include "common.cuh"

struct Pack {
  const u32* source;
  Chunk* packed;
  u32 bits;  // Of a source element.
  u32 batch;
  u32 rows;
  u32 depth;
  u32 chunks;  // Of a packed row.
};

// One packed word from `count` consecutive source elements, which may start at any bit.
DEVICE u32 packedWord(const Pack& p, u32 index, u32 count) {
  if (count == 0) return 0;
  const u64 bit = u64(index) * p.bits;
  const u32* words = p.source + bit / 32;
  const u32 shift = bit % 32, size = count * p.bits;
  const u32 fields =
      funnelRight(words[0], shift + size > 32 ? words[1] : 0, shift) & (~0u >> (32 - size));
  if (p.bits >= 8) return fields;
  u32 bytes = 0;
#pragma unroll
  for (u32 i = 0; i < 4; i++) bytes |= ((fields >> (i * p.bits)) & ((1u << p.bits) - 1)) << (8 * i);
  const u32 signs = bytes & (0x01010101u << (p.bits - 1));
  return bytes | signs * ((0x200u >> p.bits) - 1);
}

// From [batch, rows, depth]. A thread writes one chunk.
KERNEL(packRows, Pack, 256) {
  const u32 perWord = 32 / greater(p.bits, 8u);
  u32 row = globalIndex();
  const u32 chunk = takeCoordinate(row, p.chunks);
  if (row >= p.batch * p.rows) return;
  Chunk packed;
#pragma unroll
  for (u32 word = 0; word < 4; word++) {
    const u32 first = (chunk * 4 + word) * perWord;
    packed.at[word] = packedWord(p, row * p.depth + first, countBelow(p.depth, first, perWord));
  }
  store(p.packed + globalIndex(), packed);
}

// From [batch, depth, rows]. A thread transposes one chunk of PerWord rows in registers. A warp
// reads runs of 32 bytes and writes runs of 64, so both fill whole sectors without shared memory.
template <u32 PerWord>
DEVICE void packColumns(const Pack& p) {
  constexpr u32 width = 32 / PerWord, mask = ~0u >> (32 - width);
  u32 matrix = blockIndex() * (blockThreads() / 4) + threadIndex() / 4;
  const u32 firstRow = takeCoordinate(matrix, divideUp(p.rows, PerWord)) * PerWord;
  const u32 chunk = takeCoordinate(matrix, divideUp(p.chunks, 4)) * 4 + threadIndex() % 4;
  if (matrix >= p.batch || chunk >= p.chunks) return;
  const u32 rowCount = lesser(p.rows - firstRow, PerWord);
  Chunk packed[PerWord] = {};
#pragma unroll
  for (u32 i = 0; i < 4 * PerWord; i++) {
    const u32 line = chunk * 4 * PerWord + i;
    const u32 across =
        packedWord(p, (matrix * p.depth + line) * p.rows + firstRow, line < p.depth ? rowCount : 0);
#pragma unroll
    for (u32 row = 0; row < PerWord; row++) {
      packed[row].at[i / PerWord] |= ((across >> (row * width)) & mask) << (i % PerWord * width);
    }
  }
  Chunk* to = p.packed + (matrix * p.rows + firstRow) * p.chunks + chunk;
#pragma unroll
  for (u32 row = 0; row < PerWord; row++) {
    if (row < rowCount) store(to + row * p.chunks, packed[row]);
  }
}

KERNEL(packColumns8, Pack, 256) { packColumns<4>(p); }
KERNEL(packColumns16, Pack, 256) { packColumns<2>(p); }
KERNEL(packColumns32, Pack, 256) { packColumns<1>(p); }

struct SumRows {
  const Chunk* packed;
  i32* sums;
  u32 rows;
  u32 chunks;
};

// A warp sums the codes of one packed row.
KERNEL(sumRows, SumRows, 256) {
  const u32 row = blockIndex() * (blockThreads() / warpLanes) + warpIndex();
  if (row >= p.rows) return;
  i32 sum = 0;
  for (u32 chunk = laneIndex(); chunk < p.chunks; chunk += warpLanes) {
    const auto codes = load<Chunk>(p.packed + row * p.chunks + chunk);
#pragma unroll
    for (u32 word = 0; word < 4; word++) sum = dp4a(codes.at[word], 0x01010101, sum);
  }
#pragma unroll
  for (u32 mask = 1; mask < warpLanes; mask *= 2) sum += i32(shuffleXor(u32(sum), mask));
  if (laneIndex() == 0) p.sums[row] = sum;
}
