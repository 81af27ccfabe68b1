// The quantize and dequantize ops. Runs that start on octets take the fused `quantizeRuns`. All
// other layouts are measured into `ranges`, which `finishRanges` turns into scales for `encode`.
#include "codes.cuh"
#include "columns.cuh"
#include "octets.cuh"

enum Kind : u32 { symmetricCodes, affineCodes, tableCodes };

struct Quantize {
  float* values;
  u8* codes;
  float* scales;
  float* offsets;
  const float* table;
  u32* ranges;  // A zeroed Range for each group.
  u32 length;
  u32 rows;
  u32 cols;
  u32 group;  // 0 for columns.
  u32 groups;
  u32 team;   // Threads that share a piece of a run.
  u32 piece;  // Elements of a run, or rows of a column, that are measured together.
  u32 kind;
  u32 bits;
  u32 width;
  u32 stochastic;
  u32 key0;
  u32 key1;
};

// The extremes as integers that only ever grow from 0, so that atomics can merge them in any order.
// A NaN lies beyond the infinity of its sign.
struct Range {
  u32 high, invertedLow;

  DEVICE void include(float value) {
    const u32 key = bitsOf(value) ^ (u32(i32(bitsOf(value)) >> 31) | 0x80000000);
    high = greater(high, key);
    invertedLow = greater(invertedLow, ~key);
  }

  static DEVICE float valueOf(u32 key) { return floatOf(key >> 31 ? key ^ 0x80000000 : ~key); }
  DEVICE float maximum() const { return valueOf(high); }
  DEVICE float minimum() const { return valueOf(~invertedLow); }

  DEVICE void mergeInto(u32* ranges, u32 group) const {
    raiseAtomically(ranges + 2 * group, high);
    raiseAtomically(ranges + 2 * group + 1, invertedLow);
  }
};

struct alignas(8) Scaling {
  float origin, inverse;

  DEVICE float operator()(float value) const { return (value - origin) * inverse; }
};

// The one thread that `publishes` also writes the group's scale and offset.
DEVICE Scaling scalingOf(const Quantize& p, Range range, u32 group, bool publishes) {
  const bool affine = p.kind == affineCodes;
  const float low = range.minimum(), high = range.maximum();
  const float span =
      affine ? high - low : floatOf(greater(magnitudeBits(low), magnitudeBits(high)));
  const i32 half = 1 << (p.bits - 1);
  const float scale = storedScale(span / (affine                 ? 2 * half - 1
                                          : p.kind == tableCodes ? 1
                                                                 : half - 1));
  if (publishes) {
    p.scales[group] = scale;
    if (affine) p.offsets[group] = fmaf(half, scale, low);
  }
  return {affine ? low : 0, inverseOf(scale)};
}

DEVICE const CodeTable& sharedTable(const Quantize& p) {
  CodeTable& table = shared<CodeTable>();
  if (p.kind == tableCodes) {
    table.fill(p.table, p.bits);
    syncBlock();
  }
  return table;
}

// Options are the same for the whole grid, so each is decided once, outside the loop over elements.
DEVICE Eight<u32> codesOf(const Quantize& p, const CodeTable& table, Octet octet,
                          const Eight<float>& scaled) {
  const auto uniform = [&](u32 i) { return randomUniform(p.key0, p.key1, octet.first + i); };
  if (p.kind == tableCodes) {
    if (!p.stochastic) {
      return eightOf<u32>([&](u32 i) { return table.nearest(scaled.at[i], p.bits); });
    }
    return eightOf<u32>([&](u32 i) { return table.stochastic(scaled.at[i], p.bits, uniform(i)); });
  }
  const i32 half = 1 << (p.bits - 1);
  const i32 shift = p.kind == affineCodes ? half : 0;
  const auto codeOf = [&](i32 rounded) {
    return clamp(rounded, shift ? 0 : 1 - half, shift + half - 1) - shift;
  };
  if (!p.stochastic) return eightOf<u32>([&](u32 i) { return codeOf(roundToEven(scaled.at[i])); });
  return eightOf<u32>([&](u32 i) {
    const float whole = floorf(scaled.at[i]);
    return codeOf(roundDown(scaled.at[i] - whole >= 1 - uniform(i) ? whole + 1 : whole));
  });
}

// The elements that this thread's team measures. Teams past the last group have none.
struct Piece {
  u32 group, start, end;
  u32 member;

  DEVICE explicit Piece(const Quantize& p) : start(0), end(0), member(threadIndex() % p.team) {
    group = blockIndex() * (blockThreads() / p.team) + threadIndex() / p.team;
    const u32 skipped = takeCoordinate(group, divideUp(p.group, p.piece)) * p.piece;
    if (group >= p.groups) return;
    u32 row = group;
    const u32 col = takeCoordinate(row, divideUp(p.cols, p.group)) * p.group;
    start = row * p.cols + col + skipped;
    end = start + countBelow(lesser(p.group, p.cols - col), skipped, p.piece);
  }

  DEVICE bool leads() const { return member == 0 && start < end; }

  DEVICE Range measure(const Quantize& p) const {
    Range range{0, 0};
    for (u32 first = start / 8 * 8 + member * 8; first < end; first += p.team * 8) {
      const Eight<float> x = octetAt(first, p.length).read(p.values);
#pragma unroll
      for (u32 i = 0; i < 8; i++) {
        if (first + i - start < end - start) range.include(x.at[i]);
      }
    }
    return {teamMax(range.high, p.team), teamMax(range.invertedLow, p.team)};
  }
};

// A piece is a whole run here, short enough for its second reading to come from the cache.
KERNEL(quantizeRuns, Quantize, 256) {
  const CodeTable& table = sharedTable(p);
  const Piece run(p);
  const Scaling scaling = scalingOf(p, run.measure(p), run.group, run.leads());
  for (u32 first = run.start + run.member * 8; first < run.end; first += p.team * 8) {
    const Octet octet = octetAt(first, run.end);
    const Eight<float> x = octet.read(p.values);
    const auto scaled = eightOf<float>([&](u32 i) { return scaling(x.at[i]); });
    octet.writeCodes(p.codes, p.width, codesOf(p, table, octet, scaled));
  }
}

KERNEL(measureRuns, Quantize, 256) {
  const Piece piece(p);
  const Range range = piece.measure(p);
  if (piece.leads()) range.mergeInto(p.ranges, piece.group);
}

KERNEL(measureColumns, Quantize, 256) {
  const ColumnStrip strip(p.rows, p.cols, p.piece);
  Range range{0, 0};
  strip.forEach([&](u32 index) { range.include(p.values[index]); });
  range = strip.reduce(range, [](Range a, Range b) {
    return Range{greater(a.high, b.high), greater(a.invertedLow, b.invertedLow)};
  });
  if (strip.leads()) range.mergeInto(p.ranges, strip.matrix * p.cols + strip.col);
}

// Replaces each Range by its Scaling.
KERNEL(finishRanges, Quantize, 256) {
  const u32 group = globalIndex();
  if (group >= p.groups) return;
  u32* slot = p.ranges + 2 * group;
  store(slot, scalingOf(p, load<Range>(slot), group, true));
}

// The group of each element of a non-empty octet. Missing elements repeat the last group.
DEVICE Eight<u32> groupsOf(const Quantize& p, Octet octet) {
  u32 line = octet.first;
  u32 col = takeCoordinate(line, p.cols);
  const bool columns = p.group == 0;
  const u32 period = columns ? p.rows : p.group;
  u32 whole = columns ? line : col;
  u32 phase = takeCoordinate(whole, period);
  u32 group = columns ? whole * p.cols + col : line * divideUp(p.cols, p.group) + whole;
  return eightOf<u32>([&](u32 i) {
    if (i == 0 || i >= octet.count) return group;
    const bool newLine = ++col == p.cols;
    if (newLine) col = 0;
    if (columns) {
      if (newLine && ++phase == period) phase = 0;
      group += newLine && phase != 0 ? 1 - p.cols : 1;
    } else if (++phase == period || newLine) {
      phase = 0;
      group++;
    }
    return group;
  });
}

KERNEL(encode, Quantize, 256) {
  const CodeTable& table = sharedTable(p);
  const Octet octet = ownOctet(p.length);
  if (octet.count == 0) return;
  const Eight<float> x = octet.read(p.values);
  const Eight<u32> groups = groupsOf(p, octet);
  const auto scaled =
      eightOf<float>([&](u32 i) { return load<Scaling>(p.ranges + 2 * groups.at[i])(x.at[i]); });
  octet.writeCodes(p.codes, p.width, codesOf(p, table, octet, scaled));
}

KERNEL(encodeByScale, Quantize, 256) {
  const CodeTable& table = sharedTable(p);
  const Octet octet = ownOctet(p.length);
  if (octet.count == 0) return;
  const Eight<float> x = octet.read(p.values);
  const float inverse = inverseOf(p.scales[0]);
  const auto scaled = eightOf<float>([&](u32 i) { return x.at[i] * inverse; });
  octet.writeCodes(p.codes, p.width, codesOf(p, table, octet, scaled));
}

KERNEL(decode, Quantize, 256) {
  const CodeTable& table = sharedTable(p);
  const Octet octet = ownOctet(p.length);
  if (octet.count == 0) return;
  const Eight<u32> codes = octet.readCodes(p.codes, p.width);
  const Eight<u32> groups = groupsOf(p, octet);
  const u32 spareBits = 32 - p.width;
  const auto valueOf = [&](u32 i) {
    const float scale = p.scales[groups.at[i]];
    if (p.kind == tableCodes) return table.values[codes.at[i]] * scale;
    const float code = i32(codes.at[i] << spareBits) >> spareBits;
    return p.kind == affineCodes ? fmaf(code, scale, p.offsets[groups.at[i]]) : code * scale;
  };
  octet.write(p.values, eightOf<float>(valueOf));
}
