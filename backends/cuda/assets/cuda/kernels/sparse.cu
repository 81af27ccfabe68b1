// The spmm, sddmm and edge-softmax ops. Indices are read as unsigned and clamped, so that a damaged
// graph leads nowhere outside the operands. No sum uses atomics.
#include "fields.cuh"

struct EdgeRange {
  u32 first, end;
};

DEVICE EdgeRange edgesOf(const u32* rowStarts, u32 row, u32 edges) {
  return {lesser(rowStarts[row], edges), lesser(rowStarts[row + 1], edges)};
}

struct Spmm {
  const u32* rowStarts;
  const u32* columns;
  const void* x;
  const void* weights;  // Each of these four may be null.
  const u32* edgeIds;
  const float* rowScales;
  const float* colScales;
  float* y;
  u32 batch;
  u32 rows;
  u32 sources;
  u32 edges;
  u32 heads;
  u32 cols;
  u32 bits;
  u32 weightBits;
  u32 signedWeights;
  u32 colLanes;
  u32 edgeLanes;
  u32 colTiles;
};

DEVICE void addEdge(Eight<float>& sums, const Spmm& p, Run features, u32 weightIndex) {
  const float weight = p.weights ? static_cast<const float*>(p.weights)[weightIndex] : 1;
  const Eight<float> x = features.read(static_cast<const float*>(p.x));
#pragma unroll
  for (u32 i = 0; i < 8; i++) sums.at[i] = fmaf(weight, x.at[i], sums.at[i]);
}

DEVICE void addEdge(Eight<i64>& sums, const Spmm& p, Run features, u32 weightIndex) {
  const u32 field = p.weights ? readField(p.weights, weightIndex, p.weightBits) : 1;
  const i32 weight = signExtended(field, p.signedWeights ? p.weightBits : 32);
  const Eight<u32> x = features.readFields(p.x, p.bits == 8 ? 8 : 4);
#pragma unroll
  for (u32 i = 0; i < 8; i++) sums.at[i] += i64(weight) * signExtended(x.at[i], p.bits);
}

// A team takes one row. Its `colLanes` lie side by side, eight features each, so that a neighbour's
// features are read together. `edgeLanes` sets of those take turns along the edges.
template <class Sum>
DEVICE void aggregate(const Spmm& p) {
  u32 matrix = globalIndex();
  const u32 colLane = takeCoordinate(matrix, p.colLanes);
  const u32 edgeLane = takeCoordinate(matrix, p.edgeLanes);
  u32 head = takeCoordinate(matrix, p.colTiles) * p.colLanes + colLane;
  const u32 col = takeCoordinate(head, divideUp(p.cols, 8)) * 8;
  const u32 row = takeCoordinate(matrix, p.rows), width = p.heads * p.cols;
  const u32 count = matrix < p.batch && head < p.heads ? countBelow(p.cols, col, 8) : 0;
  const u32 feature = head * p.cols + col;
  const EdgeRange range = count > 0 ? edgesOf(p.rowStarts, row, p.edges) : EdgeRange{};
  Eight<Sum> sums = {};
#pragma unroll 2
  for (u32 edge = range.first + edgeLane; edge < range.end; edge += p.edgeLanes) {
    const u32 source = matrix * p.sources + lesser(p.columns[edge], p.sources - 1);
    const u32 id = p.edgeIds ? lesser(p.edgeIds[edge], p.edges - 1) : edge;
    addEdge(sums, p, {source * width + feature, count}, id * p.heads + head);
  }
#pragma unroll 1
  for (u32 mask = p.colLanes; mask < p.colLanes * p.edgeLanes; mask *= 2) {
    sums = eightOf<Sum>([&](u32 i) { return sums.at[i] + shuffleXor(sums.at[i], mask); });
  }
  if (edgeLane > 0) return;
  const float rowScale = p.rowScales ? p.rowScales[row] : 1;
  const auto scaled = [&](u32 i) {
    return float(sums.at[i]) * rowScale * (p.colScales && i < count ? p.colScales[feature + i] : 1);
  };
  Run{(matrix * p.rows + row) * width + feature, count}.write(p.y, eightOf<float>(scaled));
}

KERNEL(spmmF32, Spmm, 128) { aggregate<float>(p); }
KERNEL(spmmCodes, Spmm, 128) { aggregate<i64>(p); }

struct Sddmm {
  const u32* rowStarts;
  const u32* columns;
  const void* a;
  const void* b;
  const float* aScale;
  const float* bScale;
  float* y;
  u32 rows;
  u32 sources;
  u32 edges;
  u32 heads;
  u32 cols;
  u32 bits;
  u32 adds;
  u32 team;
};

// Of up to a word of codes from each side.
DEVICE i32 dotOfCodes(const Sddmm& p, u32 a, u32 b, u32 count) {
  const u32 left = readBits(p.a, u64(a) * p.bits, count * p.bits);
  const u32 right = readBits(p.b, u64(b) * p.bits, count * p.bits);
  if (p.bits == 8) return dp4a(left, right, 0);
  // Each nibble goes to the top of a byte, which multiplies it by 16.
  constexpr u32 tops = 0xf0f0f0f0;
  return dp4a(left & tops, right & tops, dp4a(left << 4 & tops, right << 4 & tops, 0)) >> 8;
}

DEVICE float featureOf(const void* tensor, const float* scale, u32 index, u32 bits) {
  const u32 field = readField(tensor, index, bits);
  return bits == 32 ? floatOf(field) : *scale * signExtended(field, bits);
}

// A team takes one head of one edge, a word to a lane, so long rows cost no more than short ones.
KERNEL(sddmm, Sddmm, 256) {
  const u32 slot = blockIndex() * (blockThreads() / p.team) + threadIndex() / p.team;
  const u32 member = threadIndex() % p.team, head = slot % p.heads;
  const u32 edge = lesser(slot / p.heads, p.edges - 1);
  const u32 row = countLeading(p.rows - 1, [&](u32 i) { return p.rowStarts[i + 1] <= edge; });
  const u32 a = (row * p.heads + head) * p.cols;
  const u32 b = (lesser(p.columns[edge], p.sources - 1) * p.heads + head) * p.cols;
  float result = 0;
  if (p.adds) {
    result = featureOf(p.a, p.aScale, a, p.bits) + featureOf(p.b, p.bScale, b, p.bits);
  } else if (p.bits == 32) {
    const auto *left = static_cast<const float*>(p.a), *right = static_cast<const float*>(p.b);
    for (u32 i = member; i < p.cols; i += p.team) result = fmaf(left[a + i], right[b + i], result);
    result = teamSum(result, p.team);
  } else {
    const u32 perWord = 32 / p.bits;
    u32 sum = 0;
    for (u32 i = member * perWord; i < p.cols; i += p.team * perWord) {
      sum += dotOfCodes(p, a + i, b + i, lesser(p.cols - i, perWord));
    }
    result = i32(teamSum(sum, p.team)) * *p.aScale * *p.bScale;
  }
  if (member == 0 && slot < p.edges * p.heads) p.y[slot] = result;
}

struct EdgeSoftmax {
  const u32* rowStarts;
  const float* x;
  const float* dy;  // Null in the forward pass.
  float* y;
  u32 rows;
  u32 edges;
  u32 heads;
  u32 team;
};

// A team takes one head of one row.
KERNEL(edgeSoftmax, EdgeSoftmax, 256) {
  u32 row = blockIndex() * (blockThreads() / p.team) + threadIndex() / p.team;
  const u32 head = takeCoordinate(row, p.heads);
  const EdgeRange range = row < p.rows ? edgesOf(p.rowStarts, row, p.edges) : EdgeRange{};
  const u32 first = range.first + threadIndex() % p.team;
  const auto at = [&](u32 edge) { return edge * p.heads + head; };
  float sum = 0;
  if (p.dy) {
    for (u32 e = first; e < range.end; e += p.team) sum = fmaf(p.x[at(e)], p.dy[at(e)], sum);
    sum = teamSum(sum, p.team);
    for (u32 e = first; e < range.end; e += p.team) p.y[at(e)] = p.x[at(e)] * (p.dy[at(e)] - sum);
    return;
  }
  float highest = -floatOf(infinityBits);
  for (u32 e = first; e < range.end; e += p.team) highest = fmaxf(highest, p.x[at(e)]);
  highest = acrossLanes(highest, p.team, [](float a, float b) { return fmaxf(a, b); });
  for (u32 e = first; e < range.end; e += p.team) sum += expf(p.x[at(e)] - highest);
  const float inverse = 1 / teamSum(sum, p.team);
  for (u32 e = first; e < range.end; e += p.team) p.y[at(e)] = expf(p.x[at(e)] - highest) * inverse;
}
