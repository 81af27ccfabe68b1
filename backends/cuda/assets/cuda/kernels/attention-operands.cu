// The way into and out of the passes of f32 attention. Layouts and RoPE are dealt with here.
#include "attention-tokens.cuh"

using Quad = Vector<float, 4>;

// Four channels of a row of `dim`, which has zeros beyond them.
DEVICE Quad quadAt(const float* row, u32 channel, u32 dim) {
  if (dim % 4 == 0) return channel < dim ? load<Quad>(row + channel) : Quad{};
  Quad quad;
#pragma unroll
  for (u32 i = 0; i < 4; i++) quad.at[i] = channel + i < dim ? row[channel + i] : 0;
  return quad;
}

// The rope op on one token.
struct Rotation {
  const float *cos, *sin;
  u32 dim, rotaryDim;
  bool halves;

  template <class Params>
  DEVICE Rotation(const Params& p, u32 position)
      : cos(p.cos + position * p.dim),
        sin(p.sin + position * p.dim),
        dim(p.dim),
        rotaryDim(p.rotaryDim),
        halves(p.halves) {}

  DEVICE u32 partnerOf(u32 channel) const {
    if (channel >= rotaryDim) return channel;
    if (!halves) return channel ^ 1;
    return channel < rotaryDim / 2 ? channel + rotaryDim / 2 : channel - rotaryDim / 2;
  }

  DEVICE Quad partnersAt(const float* row, u32 channel) const {
    if (halves && rotaryDim % 8 == 0) return quadAt(row, partnerOf(channel), dim);
    Quad quad;
#pragma unroll
    for (u32 i = 0; i < 4; i++) quad.at[i] = channel + i < dim ? row[partnerOf(channel + i)] : 0;
    return quad;
  }

  // A `sign` of -1 gives the inverse.
  DEVICE Quad apply(Quad x, const Quad& partners, u32 channel, float sign) const {
    const Quad c = quadAt(cos, channel, dim), s = quadAt(sin, channel, dim);
#pragma unroll
    for (u32 i = 0; i < 4; i++) x.at[i] = fmaf(partners.at[i], sign * s.at[i], x.at[i] * c.at[i]);
    return x;
  }
};

struct SplitTokens {
  const float* x[4];  // q, k, v and, for the backward pass, dout.
  Chunk* parts[4];
  TokenTerms* terms[4];
  const float* out;
  const float* logSumExp;  // Null in the forward pass.
  const i32* keyLengths;   // May be null,
  const float* cos;        // as may these.
  const float* sin;
  u32* counters;  // Two, to clear.
  Divisor heads;
  Divisor kvHeads;
  Divisor queryRows;  // The queries and the keys, in whole tiles.
  Divisor keyRows;
  u32 queryBlocks;
  u32 keyBlocks;
  u32 teamShift;  // 2 to this power of lanes share a token.
  u32 batch;
  u32 queries;
  u32 keys;
  u32 keyCapacity;
  u32 dim;
  u32 valueDim;
  u32 tokensFirst;
  u32 rotaryDim;
  u32 halves;
};

// Padding becomes zeros, so that a NaN in it reaches no product.
KERNEL(splitTokens, SplitTokens, 256) {
  if (globalIndex() < 2) p.counters[globalIndex()] = 0;
  u32 side = 0, block = blockIndex();
#pragma unroll
  for (u32 i = 0; i < 3; i++) {
    const u32 blocks = i == 0 ? p.queryBlocks : p.keyBlocks;
    if (side == i && block >= blocks) side++, block -= blocks;
  }
  const bool ofKeys = side == 1 || side == 2;
  const Divisor heads = ofKeys ? p.kvHeads : p.heads, rows = ofKeys ? p.keyRows : p.queryRows;
  const u32 tokens = ofKeys ? p.keyCapacity : p.queries, dim = side < 2 ? p.dim : p.valueDim;
  const u32 team = 1 << p.teamShift, lane = threadIndex() & (team - 1), chunks = divideUp(dim, 8);
  u32 sequence = block * (256 >> p.teamShift) + (threadIndex() >> p.teamShift);
  const u32 inner = takeCoordinate(sequence, p.tokensFirst ? heads : rows);
  const u32 outer = takeCoordinate(sequence, p.tokensFirst ? rows : heads);
  const u32 token = p.tokensFirst ? outer : inner;
  const u32 head = sequence * heads.value + (p.tokensFirst ? inner : outer);
  const bool inside = sequence < p.batch;
  const bool present =
      inside && token < (ofKeys ? unpaddedKeys(p.keyLengths, sequence, p.keys) : tokens);
  const u32 start = dim * (p.tokensFirst ? (sequence * tokens + token) * heads.value + inner
                                         : head * tokens + token);

  const auto read = [&](u32 chunk) {
    Vector<Quad, 2> quads = {};
    if (!present) return quads;
    const float* row = p.x[side] + start;
#pragma unroll
    for (u32 i = 0; i < 2; i++) quads.at[i] = quadAt(row, 8 * chunk + 4 * i, dim);
    if (side < 2 && p.cos) {
      const Rotation rotation(p, token + (ofKeys ? 0 : p.keys - p.queries));
#pragma unroll
      for (u32 i = 0; i < 2; i++) {
        const u32 channel = 8 * chunk + 4 * i;
        quads.at[i] = rotation.apply(quads.at[i], rotation.partnersAt(row, channel), channel, 1);
      }
    }
    return quads;
  };

  // The last chunk to be read is the first to be written, and with most heads the only one.
  Vector<Quad, 2> held = {};
  float largest = 0, offset = 0;
  i32 chunk = lane;
#pragma unroll 1
  for (; u32(chunk) < chunks; chunk += team) {
    Vector<Quad, 2> out = {};
    if (side == 3 && present) {
#pragma unroll
      for (u32 i = 0; i < 2; i++) out.at[i] = quadAt(p.out + start, 8 * chunk + 4 * i, dim);
    }
    held = read(chunk);
#pragma unroll
    for (u32 i = 0; i < 8; i++) {
      largest = fmaxf(largest, fabsf(held.at[i / 4].at[i % 4]));
      offset = fmaf(held.at[i / 4].at[i % 4], out.at[i / 4].at[i % 4], offset);
    }
  }
  const Unit unit(acrossLanes(largest, team, [](float a, float b) { return fmaxf(a, b); }));
  offset = side == 3 ? teamSum(offset, team) : 0;
  if (!inside) return;
  if (lane == 0) {
    if (side == 0 && present && p.logSumExp) offset = p.logSumExp[head * tokens + token];
    p.terms[side][u64(head) * wholeTiles(tokens) + token] = {unit.value(), offset};
  }
  if (token >= tokens) return;
  Chunk* high = p.parts[side] + (2 * u64(head) * tokens + token) * chunks;
#pragma unroll 1
  for (chunk -= team; chunk >= 0; chunk -= team) {
    const Parts parts = partsOf([&](u32 i) { return held.at[i / 4].at[i % 4] * unit.inverse(); });
    store(high + chunk, parts.high);
    store(high + tokens * chunks + chunk, parts.low);
    if (u32(chunk) >= team) held = read(chunk - team);
  }
}

struct JoinGradients {
  const float* partials[2];  // [shares, rows, dim], and the same of valueDim if there is a second.
  float* results[2];
  const float* cos;  // Null, or the rotation to undo in the first.
  const float* sin;
  Divisor quads;  // Of a row of both.
  Divisor tokenRows;
  Divisor tokens;
  u32 start;
  u32 rows;
  u32 shares;
  u32 dim;
  u32 valueDim;
  u32 rotaryDim;
  u32 halves;
};

// Adds up, in their order, the shares of the heads that have the same keys.
KERNEL(joinGradients, JoinGradients, 256) {
  u32 row = globalIndex();
  const u32 quad = takeCoordinate(row, p.quads), firstQuads = divideUp(p.dim, 4);
  if (row >= p.rows) return;
  const u32 side = quad >= firstQuads, channel = 4 * (quad - side * firstQuads);
  const u32 dim = side ? p.valueDim : p.dim;
  const bool rotates = p.cos && side == 0;
  u32 token = p.tokenRows.quotientOf(row);
  const Rotation rotation(p, rotates ? p.start + takeCoordinate(token, p.tokens) : 0);
  Quad sum = {}, partners = {};
#pragma unroll 2
  for (u32 share = 0; share < p.shares; share++) {
    const float* from = (side ? p.partials[1] : p.partials[0]) + (u64(share) * p.rows + row) * dim;
    const Quad own = quadAt(from, channel, dim);
    const Quad other = rotates ? rotation.partnersAt(from, channel) : Quad{};
#pragma unroll
    for (u32 i = 0; i < 4; i++) sum.at[i] += own.at[i], partners.at[i] += other.at[i];
  }
  if (rotates) sum = rotation.apply(sum, partners, channel, -1);
  float* to = (side ? p.results[1] : p.results[0]) + row * dim + channel;
  if (dim % 4 == 0) return store(to, sum);
#pragma unroll
  for (u32 i = 0; i < 4; i++) {
    if (channel + i < dim) to[i] = sum.at[i];
  }
}
