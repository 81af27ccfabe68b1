// The greatest and least value of each group. Floats become integer keys that order as they do, with
// NaN at the ends. A range is (greatest key, greatest inverted key): both grow from zero by integer
// maxima, which atomics can take in any order.

struct Params {
  groups: u32,
  piece: u32,
  pieces: u32,
  team: u32,
}

var<storage, read> x: Elements<32>;
var<storage, read_write> highs: array<atomic<u32>>;
var<storage, read_write> lows: array<atomic<u32>>;

var<workgroup> teamRanges: array<array<atomic<u32>, 2>, LANES>;

// The elements that a team of lanes takes. Teams past the last group get none.
struct Piece {
  group: u32,
  start: u32,
  end: u32,
}

fn pieceOf(groupId: u32, lane: u32) -> Piece {
  let index = groupId * (LANES / params.team) + lane / params.team;
  let group = index / params.pieces;
  if (group >= params.groups) { return Piece(group, 0, 0); }
  let runs = ceilDiv(params.cols, params.run);
  let rowStart = group / runs * params.cols;
  let runStart = group % runs * params.run;
  let start = runStart + index % params.pieces * params.piece;
  let end = min(min(start + params.piece, runStart + params.run), params.cols);
  return Piece(group, rowStart + min(start, end), rowStart + end);
}

fn measurePiece(piece: Piece, lane: u32) -> vec2u {
  var high = vec4u();
  var low = vec4u();
  for (var at = piece.start + lane % params.team * 4; at < piece.end; at += 4 * params.team) {
    let keys = ordered(load_x(at, piece.end));
    high = max(high, zeroPast(keys, at, piece.end));
    low = max(low, zeroPast(~keys, at, piece.end));
  }
  let team = lane / params.team;
  atomicMax(&teamRanges[team][0], largestOf(high));
  atomicMax(&teamRanges[team][1], largestOf(low));
  workgroupBarrier();
  return vec2u(atomicLoad(&teamRanges[team][0]), atomicLoad(&teamRanges[team][1]));
}

// Most lanes bring nothing new, and a load is much cheaper than a contended maximum.
fn widenRange(group: u32, range: vec2u) {
  if (range.x > atomicLoad(&highs[group])) { atomicMax(&highs[group], range.x); }
  if (range.y > atomicLoad(&lows[group])) { atomicMax(&lows[group], range.y); }
}

fn measureRuns(groupId: u32, lane: u32) {
  let piece = pieceOf(groupId, lane);
  let range = measurePiece(piece, lane);
  if (lane % params.team == 0 && piece.start < piece.end) { widenRange(piece.group, range); }
}

fn measureColumns(groupId: u32, lane: u32) {
  let strip = stripAt(groupId * LANES + lane);
  if (strip.matrix >= params.batch) { return; }
  var high = vec4u();
  var low = vec4u();
  for (var row = strip.firstRow; row < strip.endRow; row++) {
    let keys = ordered(load_x(row * params.cols + strip.col, (row + 1) * params.cols));
    high = max(high, keys);
    low = max(low, ~keys);
  }
  for (var i = 0u; i < 4 && strip.col + i < params.cols; i++) {
    widenRange(strip.matrix * params.cols + strip.col + i, vec2u(high[i], low[i]));
  }
}
