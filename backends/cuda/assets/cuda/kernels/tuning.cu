// What the timing of candidates needs: operands to run on, and a hash of what each one wrote.
#include "common.cuh"

struct Words {
  u32* words;
  u32* digest;
  u32 length;
};

DEVICE u32 mixed(u32 word) {
  word = (word ^ word >> 16) * 0x7feb352d;
  word = (word ^ word >> 15) * 0x846ca68b;
  return word ^ word >> 16;
}

constexpr u32 wordsOfThread = 16;

template <class Visit>
DEVICE void forOwnWords(const Words& p, Visit visit) {
#pragma unroll
  for (u32 i = 0; i < wordsOfThread; i++) {
    const u32 index = (blockIndex() * wordsOfThread + i) * blockThreads() + threadIndex();
    if (index < p.length) visit(index);
  }
}

// Random codes, which are also bf16 and f32 values of either sign, from 2^-7 up to 2.
KERNEL(fillWithNoise, Words, 256) {
  forOwnWords(
      p, [&](u32 i) { p.words[i] = (mixed(i + u32(u64(p.words))) & 0x83ff83ff) | 0x3c003c00; });
}

// Adds to `digest` a hash of each word and its place.
KERNEL(digestWords, Words, 256) {
  u32 sum = 0;
  forOwnWords(p, [&](u32 i) { sum += mixed(p.words[i] + mixed(i)); });
  sum = teamSum(sum, warpLanes);
  if (laneIndex() == 0) countAtomically(p.digest, sum);
}
