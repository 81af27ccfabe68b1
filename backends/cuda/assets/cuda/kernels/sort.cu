// A stable sort: tiles in shared memory, and then merges. An entry is a 32-bit key above its index,
// so no two are equal.
#include "common.cuh"

struct Sort {
  const u32* x;
  const u64* from;
  u64* to;
  u32* indices;  // Null but in the last pass.
  u32 length;
  u32 floats;  // Whether x is f32, to go in descending order; otherwise it is u32, to ascend.
  u32 run;     // The length of the sorted runs that this pass makes (tiles) or merges.
};

DEVICE u32 descendingKey(u32 bits) {
  const u32 magnitude = bits & 0x7fffffff;
  if (magnitude > infinityBits) return 0;
  return bits == magnitude ? 0x80000000 - magnitude : 0x80000000 + magnitude;
}

DEVICE void place(const Sort& p, u32 position, u64 entry) {
  p.to[position] = entry;
  if (p.indices) p.indices[position] = u32(entry);
}

// A bitonic network.
KERNEL(sortTiles, Sort, 256) {
  auto& tile = shared<Vector<u64, 2048>>().at;
  const u32 first = blockIndex() * p.run, count = countBelow(p.length, first, p.run);
  for (u32 i = threadIndex(); i < p.run; i += blockThreads()) {
    const u32 bits = i < count ? p.x[first + i] : 0;
    tile[i] = i < count ? u64(p.floats ? descendingKey(bits) : bits) << 32 | (first + i) : ~0ull;
  }
  syncBlock();
  for (u32 size = 2; size <= p.run; size *= 2) {
    for (u32 span = size / 2; span > 0; span /= 2) {
#pragma unroll 1
      for (u32 pair = threadIndex(); pair < p.run / 2; pair += blockThreads()) {
        const u32 low = 2 * pair - (pair & (span - 1));
        const u64 a = tile[low], b = tile[low + span];
        if ((a > b) == !(low & size)) {
          tile[low] = b;
          tile[low + span] = a;
        }
      }
      syncBlock();
    }
  }
  for (u32 i = threadIndex(); i < count; i += blockThreads()) place(p, first + i, tile[i]);
}

// Each entry finds its rank in the other run of its pair. Neighbours search along the same path.
KERNEL(mergeRuns, Sort, 256) {
  const u32 index = globalIndex();
  if (index >= p.length) return;
  const u64 entry = p.from[index];
  const u32 own = index & ~(p.run - 1), other = own ^ p.run;
  const u32 rank = countLeading(countBelow(p.length, other, p.run),
                                [&](u32 i) { return p.from[other + i] < entry; });
  place(p, lesser(own, other) + index - own + rank, entry);
}

struct FindRows {
  const u64* sorted;
  u32* rowStarts;
  u32 length;
  u32 rows;
};

// Where each key from 0 to `rows` starts.
KERNEL(findRows, FindRows, 256) {
  const u32 row = globalIndex();
  if (row > p.rows) return;
  p.rowStarts[row] = countLeading(p.length, [&](u32 i) { return p.sorted[i] >> 32 < row; });
}
