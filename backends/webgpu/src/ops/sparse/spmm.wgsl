// A lane sums four features of one row. So that a hub does not keep one lane busy for long, a first
// step sums each aligned piece of edges that lies within one row, and rows then add whole pieces.

struct Params {
  batch: u32,
  piece: u32,
  ofPieces: u32,
  // 0 without weights.
  weightBits: u32,
  signedWeights: u32,
  hasEdgeIds: u32,
  hasRowScales: u32,
  hasColScales: u32,
}

var<storage, read> x: Elements<FEATURE_BITS>;
var<storage, read> weights: array<u32>;
var<storage, read> edgeIds: array<u32>;
var<storage, read> rowScales: array<f32>;
// In the first step `colScales`. In the second what the first wrote: a line for each piece of each
// matrix, and then those scales, for which no binding is left.
var<storage, read> earlier: Elements<32>;
var<storage, read_write> y: Elements<32>;

struct Place {
  matrix: u32,
  head: u32,
  col: u32,
}

fn weightOf(edge: u32, head: u32) -> u32 {
  let bits = params.weightBits;
  if (bits == 0) { return select(1, bitcast<u32>(1f), FEATURE_BITS == 32); }
  var id = edge;
  if (params.hasEdgeIds != 0) { id = min(edgeIds[edge], params.edges - 1); }
  let index = id * params.heads + head;
  if (FEATURE_BITS == 32) { return weights[index]; }
  let field = vec4u(weights[index / 32 * bits + index % 32 * bits / 32] >> (index * bits % 32));
  return select(lowBits(field, bits), bitcast<vec4u>(signExtend(field, bits)), params.signedWeights != 0).x;
}

// Where the lane's head starts in a line of features.
fn headStart(line: u32, place: Place) -> u32 {
  return (line * params.heads + place.head) * params.cols;
}

fn sumEdges(first: u32, end: u32, place: Place) -> vec4f {
  var sums: Sums;
  for (var edge = first; edge < end; edge++) {
    let start = headStart(place.matrix * params.sources + sourceOf(edge), place);
    sums = addProducts(sums, load_x(start + place.col, start + params.cols), vec4u(weightOf(edge, place.head)));
  }
  return select(vec4f(sums.integers), sums.floats, FEATURE_BITS == 32);
}

fn earlierLine(line: u32, place: Place) -> vec4f {
  let start = headStart(line, place);
  return asFloats(load_earlier(start + place.col, start + params.cols));
}

fn main(group: u32, lane: u32) {
  let across = ceilDiv(params.cols, 4);
  let index = group * LANES + lane;
  let line = index / across / params.heads;
  let pieces = params.edges / params.piece;
  let lines = select(params.rows, max(pieces, 1), params.ofPieces != 0);
  let place = Place(line / lines, index / across % params.heads, index % across * 4);
  var sum = vec4f();
  if (params.ofPieces == 0) {
    if (place.matrix >= params.batch) { return; }
    let row = line % lines;
    let range = edgesOf(row);
    var edge = range.x;
    while (edge < range.y) {
      let end = min(range.y, (edge / params.piece + 1) * params.piece);
      if (end - edge == params.piece) {
        sum += earlierLine(place.matrix * pieces + edge / params.piece, place);
      } else {
        sum += sumEdges(edge, end, place);
      }
      edge = end;
    }
    if (params.hasRowScales != 0) { sum *= rowScales[row]; }
    if (params.hasColScales != 0) { sum *= earlierLine(params.batch * pieces, place); }
  } else if (line < params.batch * pieces) {
    let first = line % lines * params.piece;
    if (edgesOf(rowOf(first)).y < first + params.piece) { return; }
    sum = sumEdges(first, first + params.piece, place);
  } else if (line == params.batch * pieces && params.hasColScales != 0) {
    sum = earlierLine(0, place);
  } else {
    return;
  }
  let start = headStart(line, place);
  store_y(start + place.col, start + params.cols, asBits(sum));
}
