// The operands of f32 attention as `splitTokens` leaves them: parts [heads, 2, tokens, chunks], the
// high ones first, and terms [heads, tokens rounded up to whole tiles].
#pragma once
#include "split-floats.cuh"

constexpr u32 tileTokens = 64;

struct alignas(8) TokenTerms {
  float unit;
  // What the backward pass subtracts: a query's log-sum-exp, and for dout its product with out.
  float offset;
};

DEVICE u32 wholeTiles(u32 tokens) { return divideUp(tokens, tileTokens) * tileTokens; }

// The keys of a sequence that are no padding.
DEVICE u32 unpaddedKeys(const i32* keyLengths, u32 sequence, u32 keys) {
  return keyLengths ? clamp(keyLengths[sequence], 0, keys) : keys;
}
