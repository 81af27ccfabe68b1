// A lane takes one head of one row, four edges at a time.

var<storage, read> x: Unaligned<32>;
var<storage, read> dy: Unaligned<32>;
var<storage, read_write> y: array<u32>;

struct Line {
  first: u32,
  end: u32,
  head: u32,
}

fn lineOf(index: u32) -> Line {
  if (index / params.heads >= params.rows) { return Line(); }
  let range = edgesOf(index / params.heads);
  return Line(range.x, range.y, index % params.heads);
}

// Edges past the end repeat the last.
fn indicesAt(line: Line, edge: u32) -> vec4u {
  return min(edge + QUAD, vec4u(line.end - 1)) * params.heads + line.head;
}

fn storeQuad(line: Line, edge: u32, bits: vec4u) {
  let at = indicesAt(line, edge);
  y[at.x] = bits.x;
  y[at.y] = bits.y;
  y[at.z] = bits.z;
  y[at.w] = bits.w;
}

// 0 for a score of minus infinity, and where the result would be subnormal.
fn weightsAt(line: Line, edge: u32, peak: f32) -> vec4f {
  let bits = gather_x(indicesAt(line, edge));
  let gap = asFloats(bits) - peak;
  return select(exp(gap), vec4f(), nonFinite(bits) | (gap < vec4f(-87)));
}

fn forward(group: u32, lane: u32) {
  let line = lineOf(group * LANES + lane);
  var highest = vec4u();
  for (var edge = line.first; edge < line.end; edge += 4) {
    let bits = gather_x(indicesAt(line, edge));
    highest = max(highest, ordered(select(bits, vec4u(NAN), isNan(bits))));
  }
  let peak = fromOrdered(vec4u(largestOf(highest)));
  var sums = vec4f();
  for (var edge = line.first; edge < line.end; edge += 4) {
    sums += asFloats(zeroPast(asBits(weightsAt(line, edge, asFloats(peak).x)), edge, line.end));
  }
  for (var edge = line.first; edge < line.end; edge += 4) {
    storeQuad(line, edge, bitsOrNan(weightsAt(line, edge, asFloats(peak).x) / sumOf(sums), nonFinite(peak)));
  }
}

fn backward(group: u32, lane: u32) {
  let line = lineOf(group * LANES + lane);
  var sums = vec4f();
  for (var edge = line.first; edge < line.end; edge += 4) {
    let at = indicesAt(line, edge);
    sums += asFloats(zeroPast(asBits(asFloats(gather_x(at)) * asFloats(gather_dy(at))), edge, line.end));
  }
  for (var edge = line.first; edge < line.end; edge += 4) {
    let at = indicesAt(line, edge);
    storeQuad(line, edge, asBits(asFloats(gather_x(at)) * (asFloats(gather_dy(at)) - sumOf(sums))));
  }
}
