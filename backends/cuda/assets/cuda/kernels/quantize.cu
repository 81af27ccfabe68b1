// The dequantize op, and the layouts of quantize that quantize-tiles.cu does not take. Runs that
// start on octets take the fused `quantizeRuns`. All others are measured into `ranges`, which
// `finishRanges` turns into `scalings` for `encode`.
#include "codes.cuh"
#include "columns.cuh"
#include "octets.cuh"
#include "ranges.cuh"

enum Kind : u32 { symmetricCodes, affineCodes, tableCodes };

struct alignas(8) Scaling {
  float origin, inverse;

  DEVICE float operator()(float value) const { return (value - origin) * inverse; }
};

struct Quantize {
  float* values;
  u8* codes;
  float* scales;
  float* offsets;
  const float* table;
  Range* ranges;  // Zeros, before and after.
  Scaling* scalings;
  u32 length;
  u32 rows;
  u32 cols;
  u32 group;  // 0 for columns.
  u32 groups;
  Divisor run;     // For `decodeQuads`: of a group, or of a matrix of columns,
  Divisor across;  // and then `cols`.
  u32 team;        // Threads that share a piece of a run.
  u32 piece;       // Elements of a run, or rows of a column, that are measured together.
  u32 kind;
  u32 bits;
  u32 width;
  u32 stochastic;
  u32 key0;
  u32 key1;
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
    return range.acrossTeam(p.team);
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
  if (piece.leads()) range.mergeInto(p.ranges + piece.group);
}

KERNEL(measureColumns, Quantize, 256) {
  const ColumnStrip strip(p.rows, p.cols, p.piece);
  Range range{0, 0};
  strip.forEach([&](u32 index) { range.include(p.values[index]); });
  range = strip.reduce(range, [](Range a, Range b) {
    return Range{greater(a.high, b.high), greater(a.invertedLow, b.invertedLow)};
  });
  if (strip.leads()) range.mergeInto(p.ranges + (strip.matrix * p.cols + strip.col));
}

KERNEL(finishRanges, Quantize, 256) {
  const u32 group = globalIndex();
  if (group >= p.groups) return;
  p.scalings[group] = scalingOf(p, p.ranges[group], group, true);
  p.ranges[group] = {0, 0};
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
  const auto scaled = eightOf<float>([&](u32 i) { return p.scalings[groups.at[i]](x.at[i]); });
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

// `code` has its bits at the top.
DEVICE float valueOf(const Quantize& p, const CodeTable& table, u32 code, float scale,
                     float offset) {
  const u32 spareBits = 32 - p.width;
  if (p.kind == tableCodes) return table.values[code >> spareBits] * scale;
  const float whole = i32(code) >> spareBits;
  return p.kind == affineCodes ? fmaf(whole, scale, offset) : whole * scale;
}

KERNEL(decode, Quantize, 256) {
  const CodeTable& table = sharedTable(p);
  const Octet octet = ownOctet(p.length);
  if (octet.count == 0) return;
  const Eight<u32> codes = octet.readCodes(p.codes, p.width);
  const Eight<u32> groups = groupsOf(p, octet);
  const auto decoded = [&](u32 i) {
    const float offset = p.kind == affineCodes ? p.offsets[groups.at[i]] : 0;
    return valueOf(p, table, codes.at[i] << (32 - p.width), p.scales[groups.at[i]], offset);
  };
  octet.write(p.values, eightOf<float>(decoded));
}

// For runs, or rows of columns, that are whole quads of elements. A thread takes four quads, a
// block apart, so that each store of a warp fills whole lines.
KERNEL(decodeQuads, Quantize, 256) {
  using Quad = Vector<float, 4>;
  const CodeTable& table = sharedTable(p);
  const auto quadAt = [&](u32 step) { return (4 * blockIndex() + step) * 256 + threadIndex(); };
  u32 codes[4];
  Quad scales[4], offsets[4] = {};
#pragma unroll
  for (u32 step = 0; step < 4; step++) {
    const u32 quad = lesser(quadAt(step), p.length / 4 - 1), nibble = quad * p.width;
    codes[step] = load<u32>(p.codes + nibble / 8 * 4) >> nibble % 8 * 4;
    u32 line = 4 * quad;
    const u32 run = p.run.quotientOf(line), col = takeCoordinate(line, p.across);
    const auto perElement = [&](const float* perGroup) {
      if (p.group == 0) return load<Quad>(perGroup + (run * p.cols + col));
      const float value = perGroup[run];
      return Quad{{value, value, value, value}};
    };
    scales[step] = perElement(p.scales);
    if (p.kind == affineCodes) offsets[step] = perElement(p.offsets);
  }
#pragma unroll
  for (u32 step = 0; step < 4; step++) {
    Quad values;
#pragma unroll
    for (u32 i = 0; i < 4; i++) {
      const u32 code = codes[step] << (32 - (i + 1) * p.width);
      values.at[i] = valueOf(p, table, code, scales[step].at[i], offsets[step].at[i]);
    }
    if (quadAt(step) < p.length / 4) store(p.values + 4 * quadAt(step), values);
  }
}
