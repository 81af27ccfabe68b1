// Clears, copies and small uploads as kernels, so that a step's graph has one kind of node.
// src/stream.ts writes these parameters.
#include "common.cuh"

struct alignas(16) FourWords {
  u32 at[4];
};

// Without `from`, it clears.
struct CopyWords {
  u32* to;
  const u32* from;
  u32 words;
};

KERNEL(copyWords, CopyWords, 256) {
  const u32 first = 4 * globalIndex(), count = countBelow(p.words, first, 4);
  if (count == 4 && (u64(p.to) | u64(p.from)) % sizeof(FourWords) == 0) {
    *reinterpret_cast<FourWords*>(p.to + first) =
        p.from ? *reinterpret_cast<const FourWords*>(p.from + first) : FourWords{};
    return;
  }
  for (u32 i = first; i < first + count; i++) p.to[i] = p.from ? p.from[i] : 0;
}

struct WriteWords {
  u32* to;
  u32 words;
  u32 values[1001];
};

KERNEL(writeWords, WriteWords, 32) {
  if (globalIndex() < p.words) p.to[globalIndex()] = p.values[globalIndex()];
}
