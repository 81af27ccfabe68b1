// Brings a matrix into the one layout that products read: rows along the summed axis, padded with
// zeros to whole chunks. Narrow codes keep their width, or are widened to a byte.
#include "fields.cuh"

struct Pack {
  const u32* source;
  Chunk* packed;
  u32 bits;   // Of a source element.
  u32 width;  // Of a packed element.
  u32 batch;
  u32 rows;
  u32 depth;
  u32 chunks;      // Of a packed row.
  u32 lines;       // A source matrix has room for this many lines,
  u32 lineLength;  // of this many elements.
};

// One packed word from `count` consecutive source elements, which may start at any bit.
DEVICE u32 packedWord(const Pack& p, u32 matrix, u32 line, u32 first, u32 count) {
  if (count == 0) return 0;
  const u64 index = u64(matrix * p.lines + line) * p.lineLength + first;
  const u32 fields = readBits(p.source, index * p.bits, count * p.bits);
  if (p.bits == p.width) return fields;
  u32 bytes = 0;
#pragma unroll
  for (u32 i = 0; i < 4; i++) bytes |= ((fields >> (i * p.bits)) & ((1u << p.bits) - 1)) << (8 * i);
  const u32 signs = bytes & (0x01010101u << (p.bits - 1));
  return bytes | signs * ((0x200u >> p.bits) - 1);
}

// From [batch, rows, depth]. A thread writes one chunk.
KERNEL(packRows, Pack, 256) {
  const u32 perWord = 32 / p.width;
  u32 matrix = globalIndex();
  const u32 chunk = takeCoordinate(matrix, p.chunks), row = takeCoordinate(matrix, p.rows);
  if (matrix >= p.batch) return;
  Chunk packed;
#pragma unroll
  for (u32 word = 0; word < 4; word++) {
    const u32 first = (chunk * 4 + word) * perWord;
    packed.at[word] = packedWord(p, matrix, row, first, countBelow(p.depth, first, perWord));
  }
  store(p.packed + globalIndex(), packed);
}

// From [batch, depth, rows]. A thread transposes one chunk of PerWord rows in registers. A warp
// reads runs of 32 bytes and writes runs of 64, so both fill whole sectors without shared memory.
template <u32 PerWord>
DEVICE void packColumns(const Pack& p) {
  constexpr u32 width = 32 / PerWord;
  u32 matrix = blockIndex() * (blockThreads() / 4) + threadIndex() / 4;
  const u32 firstRow = takeCoordinate(matrix, divideUp(p.rows, PerWord)) * PerWord;
  const u32 chunk = takeCoordinate(matrix, divideUp(p.chunks, 4)) * 4 + threadIndex() % 4;
  if (matrix >= p.batch || chunk >= p.chunks) return;
  const u32 rowCount = lesser(p.rows - firstRow, PerWord);
  const u32 firstLine = chunk * 4 * PerWord;
  u32 across[4 * PerWord];
  if (p.bits == width && p.lineLength % PerWord == 0) {
    const u32 stride = p.lineLength / PerWord;
    const u32* from = p.source + (u64(matrix * p.lines + firstLine) * stride + firstRow / PerWord);
#pragma unroll
    for (u32 i = 0; i < 4 * PerWord; i++, from += stride) {
      across[i] = firstLine + i < p.depth ? *from : 0;
    }
  } else {
#pragma unroll
    for (u32 i = 0; i < 4 * PerWord; i++) {
      const u32 line = firstLine + i;
      across[i] = packedWord(p, matrix, line, firstRow, line < p.depth ? rowCount : 0);
    }
  }
  // Each square of PerWord words exchanges ever smaller corners.
#pragma unroll
  for (u32 span = PerWord / 2; span > 0; span /= 2) {
    const u32 size = span * width, lower = ~0u / ((1u << size) + 1);
#pragma unroll
    for (u32 i = 0; i < 4 * PerWord; i++) {
      if (i & span) continue;
      const u32 low = across[i], high = across[i | span];
      across[i] = (low & lower) | (high << size & ~lower);
      across[i | span] = (low >> size & lower) | (high & ~lower);
    }
  }
  Chunk* to = p.packed + (matrix * p.rows + firstRow) * p.chunks + chunk;
#pragma unroll
  for (u32 row = 0; row < PerWord; row++) {
    const u32* words = across + row;
    const Chunk packed{{words[0], words[PerWord], words[2 * PerWord], words[3 * PerWord]}};
    if (row < rowCount) store(to + row * p.chunks, packed);
  }
}

// A warp transposes one chunk of 32 rows. Each lane starts with a line of a square of 32 x 32 bits,
// and five exchanges of ever smaller corners leave it with a row.
KERNEL(packColumns1, Pack, 256) {
  u32 matrix = blockIndex() * (blockThreads() / warpLanes) + warpIndex();
  const u32 firstRow = takeCoordinate(matrix, divideUp(p.rows, 32)) * 32;
  const u32 chunk = takeCoordinate(matrix, p.chunks), rowCount = lesser(p.rows - firstRow, 32u);
  if (matrix >= p.batch) return;
  Chunk packed;
#pragma unroll
  for (u32 word = 0; word < 4; word++) {
    const u32 line = (chunk * 4 + word) * 32 + laneIndex();
    u32 bits = packedWord(p, matrix, line, firstRow, line < p.depth ? rowCount : 0);
#pragma unroll
    for (u32 size = 16; size > 0; size /= 2) {
      const u32 lower = ~0u / ((1u << size) + 1), other = shuffleXor(bits, size);
      bits = laneIndex() & size ? (bits & ~lower) | (other >> size & lower)
                                : (bits & lower) | (other << size & ~lower);
    }
    packed.at[word] = bits;
  }
  if (laneIndex() >= rowCount) return;
  store(p.packed + (matrix * p.rows + firstRow + laneIndex()) * p.chunks + chunk, packed);
}

KERNEL(packColumns4, Pack, 256) { packColumns<8>(p); }
KERNEL(packColumns8, Pack, 256) { packColumns<4>(p); }
KERNEL(packColumns16, Pack, 256) { packColumns<2>(p); }
KERNEL(packColumns32, Pack, 256) { packColumns<1>(p); }

struct SumRows {
  const Chunk* packed;
  i32* sums;
  u32 rows;
  u32 chunks;
  u32 width;
};

DEVICE i32 sumOfCodes(u32 word, u32 width) {
  constexpr u32 ones = 0x01010101, tops = 0xf0f0f0f0;
  if (width == 8) return dp4a(word, ones, 0);
  if (width == 1) return -countBits(word);
  return dp4a(word & tops, ones, dp4a(word << 4 & tops, ones, 0)) >> 4;
}

// A warp sums the codes of one packed row.
KERNEL(sumRows, SumRows, 256) {
  const u32 row = blockIndex() * (blockThreads() / warpLanes) + warpIndex();
  if (row >= p.rows) return;
  i32 sum = 0;
  for (u32 chunk = laneIndex(); chunk < p.chunks; chunk += warpLanes) {
    const auto codes = load<Chunk>(p.packed + row * p.chunks + chunk);
#pragma unroll
    for (u32 word = 0; word < 4; word++) sum += sumOfCodes(codes.at[word], p.width);
  }
  sum = teamSum(u32(sum), warpLanes);
  if (laneIndex() == 0) p.sums[row] = sum;
}
