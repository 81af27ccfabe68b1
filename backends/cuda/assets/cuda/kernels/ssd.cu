// The ssd op, for a segment of whole chunks at a time. Only `ssdCarry` goes through the chunks in
// order; the rest are products of 64 x 64 tiles, with int8 codes on tensor cores.
//
// "Span" is the op's chunk of tokens here, since a Chunk is 16 bytes.
#include "warp-product.cuh"

// Of one token and head. The logarithm of the decay since its span began is `high + low`: the
// difference of two single floats would lose the digits that matter.
struct alignas(16) Decay {
  float high, low, dt, unused;

  DEVICE float sinceStart() const { return expf(high); }
  DEVICE float weightAt(Decay later) const {
    return expf((later.high - high) + (later.low - low)) * dt;
  }
};

struct Ssd {
  const float* x;
  const float* dt;
  const float* a;
  const Chunk* b;  // Packed rows of `stateChunks`, as c and `entering` are.
  const Chunk* c;
  const float* skip;
  const float* scales;  // Null for f32.
  float* state;
  float* y;
  Decay* decays;    // [batch, spans, heads, span]
  float* mixes;     // [batch, spans, groups, span, span]: c times b.
  u32* gains;       // [batch, spans, heads, headDim, stateDim]: what a span adds to the state.
  Chunk* entering;  // [batch, spans, heads, headDim] rows: the state before a span.
  u32* running;     // The state between segments.
  u32 batch;
  u32 tokens;
  u32 heads;
  u32 headDim;
  u32 groups;
  u32 stateDim;
  u32 stateChunks;
  u32 span;
  u32 firstSpan;
  u32 spans;
};

constexpr u32 tileSize = 64, tileThreads = 128;

DEVICE i32 toCode(float value) { return clamp(roundToEven(value), -127, 127); }

struct Scales {
  const Ssd& p;

  DEVICE float b(u32 group) const { return p.scales[group]; }
  DEVICE float c(u32 group) const { return p.scales[p.groups + group]; }
  DEVICE float mix(u32 group) const { return p.scales[2 * p.groups + group]; }
  DEVICE float x(u32 head, u32 row) const {
    return p.scales[3 * p.groups + head * p.headDim + row];
  }
  DEVICE float state(u32 head, u32 row) const { return x(p.heads + head, row); }
};

// One span of one sequence. `index` counts through [batch, spans].
struct Span {
  u32 index, firstToken, length;

  DEVICE Span(const Ssd& p, u32 flat) : index(flat) {
    const u32 start = (p.firstSpan + takeCoordinate(flat, p.spans)) * p.span;
    firstToken = flat * p.tokens + start;
    length = lesser(p.span, p.tokens - start);
  }

  DEVICE Decay* decays(const Ssd& p, u32 head) const {
    return p.decays + (index * p.heads + head) * p.span;
  }
  DEVICE float* mixes(const Ssd& p, u32 group) const {
    return p.mixes + u64(index * p.groups + group) * p.span * p.span;
  }
  DEVICE u32 stateRow(const Ssd& p, u32 head, u32 row) const {
    return (index * p.heads + head) * p.headDim + row;
  }
  DEVICE u32 inputAt(const Ssd& p, u32 token, u32 head, u32 row) const {
    return ((firstToken + token) * p.heads + head) * p.headDim + row;
  }
};

DEVICE u32 groupOf(const Ssd& p, u32 head) { return head / (p.heads / p.groups); }

// Every `step`-th packed row.
struct SpacedRows {
  PackedRows rows;
  u32 step;

  DEVICE void copyTo(Panel<tileSize>& panel, u32 index) const {
    copyPanel<tileThreads>(panel, rows, index, [&](u32 row) { return row * step; });
  }
};

// The rows of b or c from a token to the end of its span.
DEVICE SpacedRows tokenRows(const Ssd& p, const Chunk* data, Span span, u32 token, u32 group) {
  const u32 first = (span.firstToken + token) * p.groups + group;
  return {{data + first * p.stateChunks, (span.length - token) * p.groups, p.stateChunks},
          p.groups};
}

struct Operands {
  Panel<tileSize> a, b;
};

// A block's 64 x 64 sums, 32 x 32 to a warp.
template <class Element>
struct TileProduct {
  using Sum = typename Element::Sum;
  static constexpr u32 panelDepth = 4 * panelChunks * Element::perWord;
  Sum sums[2][4][4] = {};

  static DEVICE u32 rowOf(u32 i) {
    return warpIndex() % 2 * 32 + i / 16 * 16 + i % 4 / 2 * 8 + quadIndex();
  }
  static DEVICE u32 colOf(u32 i) {
    return warpIndex() / 2 * 32 + i / 4 % 4 * 8 + 2 * quadLane() + i % 2;
  }
  DEVICE Sum& operator[](u32 i) { return sums[i / 16][i / 4 % 4][i % 4]; }

  // Calls `visit(row, col, i)` for each of this thread's sums within the bounds.
  template <class Visit>
  static DEVICE void forEach(u32 rows, u32 cols, Visit visit) {
#pragma unroll
    for (u32 i = 0; i < 32; i++) {
      if (rowOf(i) < rows && colOf(i) < cols) visit(rowOf(i), colOf(i), i);
    }
  }

  // Makes a panel of `bitsAt(row, depth)`. Neighbouring lanes take neighbours along the depth or
  // across the rows, whichever are neighbours in memory.
  template <bool AlongDepth, class BitsAt>
  static DEVICE void fill(Panel<tileSize>& panel, u32 firstDepth, BitsAt bitsAt) {
    constexpr u32 width = 32 / Element::perWord;
#pragma unroll 2
    for (u32 slot = threadIndex(); slot < 16 * tileSize; slot += tileThreads) {
      const u32 row = AlongDepth ? slot / 16 : slot % tileSize;
      const u32 word = AlongDepth ? slot % 16 : slot / tileSize;
      u32 packed = 0;
#pragma unroll
      for (u32 i = 0; i < Element::perWord; i++) {
        const u32 bits = bitsAt(row, firstDepth + word * Element::perWord + i);
        packed |= (bits & ~0u >> (32 - width)) << (i * width);
      }
      panel.slots[panelSlot(row, word / 4)].at[word % 4] = packed;
    }
  }

  DEVICE void addPanels() {
    const Operands& panels = shared<Operands>();
    commitPanels();
    awaitPanels();
    addPanelProduct<Element>(sums, panels.a.from(warpIndex() % 2 * 32),
                             panels.b.from(warpIndex() / 2 * 32));
    syncBlock();
  }

  DEVICE void addRows(SpacedRows a, SpacedRows b) {
#pragma unroll 1
    for (u32 panel = 0; panel * panelChunks < a.rows.chunks; panel++) {
      a.copyTo(shared<Operands>().a, panel);
      b.copyTo(shared<Operands>().b, panel);
      addPanels();
    }
  }

  template <bool AlongDepth, class A, class B>
  DEVICE void addComputed(u32 depth, A a, B b) {
#pragma unroll 1
    for (u32 first = 0; first < depth; first += panelDepth) {
      fill<AlongDepth>(shared<Operands>().a, first, a);
      fill<false>(shared<Operands>().b, first, b);
      addPanels();
    }
  }
};

// A thread takes one head of one span.
KERNEL(ssdDecays, Ssd, 128) {
  u32 rest = globalIndex();
  const u32 head = takeCoordinate(rest, p.heads);
  if (rest >= p.batch * p.spans) return;
  const Span span(p, rest);
  const float a = p.a[head];
  double sum = 0;
#pragma unroll 4
  for (u32 token = 0; token < span.length; token++) {
    const float dt = loadReadOnly(p.dt + (span.firstToken + token) * p.heads + head);
    sum += double(dt) * a;
    store(span.decays(p, head) + token, Decay{float(sum), float(sum - float(sum)), dt, 0});
  }
}

// The heads of a group share these, and only the lower triangle is used.
template <class Element>
DEVICE void findMixes(const Ssd& p) {
  u32 rest = blockIndex();
  const u32 firstCol = takeCoordinate(rest, divideUp(p.span, tileSize)) * tileSize;
  const u32 firstRow = takeCoordinate(rest, divideUp(p.span, tileSize)) * tileSize;
  const u32 group = takeCoordinate(rest, p.groups);
  const Span span(p, rest);
  if (firstCol > firstRow || firstRow >= span.length) return;
  TileProduct<Element> product;
  product.addRows(tokenRows(p, p.c, span, firstRow, group),
                  tokenRows(p, p.b, span, firstCol, group));
  constexpr bool quantized = Element::perWord > 1;
  const Scales scales{p};
  const float step = quantized ? scales.mix(group) : 1;
  const float toSteps = quantized ? scales.c(group) * scales.b(group) / step : 1;
  float* mixes = span.mixes(p, group) + firstRow * p.span + firstCol;
  product.forEach(span.length - firstRow, span.length - firstCol, [&](u32 row, u32 col, u32 i) {
    mixes[row * p.span + col] = quantized ? toCode(product[i] * toSteps) * step : product[i];
  });
}

template <class Element>
DEVICE void findGains(const Ssd& p) {
  constexpr bool quantized = Element::perWord > 1;
  u32 rest = blockIndex();
  const u32 firstCol = takeCoordinate(rest, divideUp(p.stateDim, tileSize)) * tileSize;
  const u32 firstRow = takeCoordinate(rest, divideUp(p.headDim, tileSize)) * tileSize;
  const u32 head = takeCoordinate(rest, p.heads), group = groupOf(p, head);
  const Span span(p, rest);
  const u32 rows = p.headDim - firstRow, cols = p.stateDim - firstCol;
  auto& weights = shared<Vector<float, 1024>>().at;
  const Decay* decays = span.decays(p, head);
  for (u32 token = threadIndex(); token < span.length; token += tileThreads) {
    weights[token] = decays[token].weightAt(decays[span.length - 1]);
  }
  syncBlock();
  TileProduct<Element> product;
  const auto weighted = [&](u32 row, u32 token) -> u32 {
    if (row >= rows || token >= span.length) return 0;
    const float value = p.x[span.inputAt(p, token, head, firstRow + row)] * weights[token];
    if (!quantized) return bitsOf(value);
    return toCode(fastDivide(value, Scales{p}.x(head, firstRow + row)));
  };
  const auto projection = [&](u32 col, u32 token) -> u32 {
    if (col >= cols || token >= span.length) return 0;
    const Chunk* row = p.b + ((span.firstToken + token) * p.groups + group) * p.stateChunks;
    return quantized ? reinterpret_cast<const u8*>(row)[firstCol + col]
                     : reinterpret_cast<const u32*>(row)[firstCol + col];
  };
  product.template addComputed<false>(span.length, weighted, projection);
  u32* gains = p.gains + span.stateRow(p, head, firstRow) * p.stateDim + firstCol;
  product.forEach(rows, cols, [&](u32 row, u32 col, u32 i) {
    gains[row * p.stateDim + col] = bitsOf(product[i]);
  });
}

// A thread takes one element of the state, or of its rows' padding, through the segment.
KERNEL(ssdCarry, Ssd, 256) {
  const u32 rowLength = p.stateChunks * (p.scales ? 16 : 4);
  u32 sequence = globalIndex();
  const u32 col = takeCoordinate(sequence, rowLength), own = sequence * p.stateDim + col;
  const u32 row = takeCoordinate(sequence, p.headDim), head = takeCoordinate(sequence, p.heads);
  if (sequence >= p.batch) return;
  const bool real = col < p.stateDim;
  const Scales scales{p};
  const float step = p.scales ? scales.state(head, row) : 1;
  const float toSteps = p.scales ? scales.x(head, row) * scales.b(groupOf(p, head)) / step : 1;
  float value = real ? p.state[own] : 0;
  i32 code = !real || !p.scales ? 0 : p.firstSpan > 0 ? p.running[own] : toCode(value / step);
  for (u32 i = 0; i < p.spans; i++) {
    const Span span(p, sequence * p.spans + i);
    const u32 stateRow = span.stateRow(p, head, row);
    const float decay = span.decays(p, head)[span.length - 1].sinceStart();
    const u32 gain = real ? p.gains[stateRow * p.stateDim + col] : 0;
    Chunk* entering = p.entering + stateRow * p.stateChunks;
    if (p.scales) {
      reinterpret_cast<i8*>(entering)[col] = clamp(code, -127, 127);
      code = i32((i64(code) * roundToEven(128 * decay) + 64) >> 7) + toCode(i32(gain) * toSteps);
    } else {
      reinterpret_cast<float*>(entering)[col] = value;
      value = fmaf(decay, value, floatOf(gain));
    }
  }
  if (!real) return;
  if (p.scales) p.running[own] = code;
  p.state[own] = p.scales ? clamp(code, -127, 127) * step : value;
}

template <class Element>
DEVICE void findOutputs(const Ssd& p) {
  u32 rest = blockIndex();
  const u32 firstCol = takeCoordinate(rest, divideUp(p.headDim, tileSize)) * tileSize;
  const u32 firstRow = takeCoordinate(rest, divideUp(p.span, tileSize)) * tileSize;
  const u32 head = takeCoordinate(rest, p.heads), group = groupOf(p, head);
  const Span span(p, rest);
  if (firstRow >= span.length) return;
  const u32 rows = lesser(span.length - firstRow, tileSize), cols = p.headDim - firstCol;
  const Decay* decays = span.decays(p, head);
  // What multiplies the carried sums: a factor for each row, and then one for each column.
  auto& factors = shared<Vector<float, 2 * tileSize>>().at;
  if (threadIndex() < tileSize) {
    factors[threadIndex()] = decays[firstRow + lesser(threadIndex(), rows - 1)].sinceStart();
  } else {
    const u32 col = firstCol + lesser(threadIndex() - tileSize, cols - 1);
    factors[threadIndex()] = p.scales ? Scales{p}.c(group) * Scales{p}.state(head, col) : 1;
  }

  TileProduct<Element> carried;
  const Chunk* entering = p.entering + span.stateRow(p, head, firstCol) * p.stateChunks;
  carried.addRows(tokenRows(p, p.c, span, firstRow, group), {{entering, cols, p.stateChunks}, 1});
  TileProduct<Float32> outputs;
  outputs.forEach(tileSize, tileSize, [&](u32 row, u32 col, u32 i) {
    outputs[i] = carried[i] * factors[row] * factors[tileSize + col];
  });

  const float* mixes = span.mixes(p, group) + firstRow * p.span;
  const auto weight = [&](u32 row, u32 token) -> u32 {
    if (row >= rows || token > firstRow + row) return 0;
    return bitsOf(mixes[row * p.span + token] * decays[token].weightAt(decays[firstRow + row]));
  };
  const auto input = [&](u32 col, u32 token) -> u32 {
    if (col >= cols || token >= firstRow + rows) return 0;
    return bitsOf(p.x[span.inputAt(p, token, head, firstCol + col)]);
  };
  outputs.template addComputed<true>(firstRow + rows, weight, input);
  const float skip = p.skip[head];
  outputs.forEach(rows, cols, [&](u32 row, u32 col, u32 i) {
    const u32 index = span.inputAt(p, firstRow + row, head, firstCol + col);
    p.y[index] = fmaf(skip, loadReadOnly(p.x + index), outputs[i]);
  });
}

KERNEL(ssdMixesF32, Ssd, 128) { findMixes<Float32>(p); }
KERNEL(ssdMixesInt8, Ssd, 128) { findMixes<Int8>(p); }
KERNEL(ssdGainsF32, Ssd, 128) { findGains<Float32>(p); }
KERNEL(ssdGainsInt8, Ssd, 128) { findGains<Int8>(p); }
KERNEL(ssdOutputsF32, Ssd, 128) { findOutputs<Float32>(p); }
KERNEL(ssdOutputsInt8, Ssd, 128) { findOutputs<Int8>(p); }

// The plain recurrence in f32, for decoding a few tokens. A warp takes one row of a state. Here
// b and c are not packed.
KERNEL(ssdSteps, Ssd, 256) {
  u32 sequence = blockIndex() * (blockThreads() / warpLanes) + warpIndex();
  float* state = p.state + u64(sequence) * p.stateDim;
  const u32 row = takeCoordinate(sequence, p.headDim), head = takeCoordinate(sequence, p.heads);
  if (sequence >= p.batch) return;
  for (u32 token = sequence * p.tokens; token < (sequence + 1) * p.tokens; token++) {
    const u32 index = (token * p.heads + head) * p.headDim + row;
    const u32 projection = (token * p.groups + groupOf(p, head)) * p.stateDim;
    const float* b = reinterpret_cast<const float*>(p.b) + projection;
    const float* c = reinterpret_cast<const float*>(p.c) + projection;
    const float x = p.x[index], dt = p.dt[token * p.heads + head], a = p.a[head];
    const float decay = isFinite(a) ? expf(dt * a) : a;
    float sum = 0;
    for (u32 col = laneIndex(); col < p.stateDim; col += warpLanes) {
      const float value = fmaf(decay, state[col], dt * x * b[col]);
      state[col] = value;
      sum = fmaf(value, c[col], sum);
    }
    sum = teamSum(sum, warpLanes);
    if (laneIndex() == 0) p.y[index] = fmaf(p.skip[head], x, sum);
  }
}
