// Rotates a tile in workgroup memory, once to measure its lines and once more to encode it. A tile is
// a run of the padded rows or, for COLUMNS, a rectangle `across` quads wide.

struct Params {
  // Of x, and then of the codes.
  rows: u32,
  cols: u32,
  paddedRows: u32,
  paddedCols: u32,
  across: u32,
  block: u32,
  gain: f32,
}

var<storage, read> x: Elements<X_BITS>;
// The bits of each line's largest magnitude.
var<storage, read_write> largest: array<atomic<u32>>;
// The same once they are final: plain loads are cached, and atomic ones are not.
var<storage, read> measured: array<u32>;
var<storage, read_write> codes: array<u32>;
var<storage, read_write> scales: array<u32>;

const TILE_QUADS = 4 * LANES;

var<workgroup> tile: array<vec4f, TILE_QUADS>;
// For the tile's lines, from its first on.
var<workgroup> tileLargest: array<atomic<u32>, TILE_QUADS>;

// A quad of the codes.
struct Spot {
  matrix: u32,
  row: u32,
  col: u32,
}

fn spotOf(group: u32, slot: u32) -> Spot {
  if (!COLUMNS) {
    let quad = group * TILE_QUADS + slot;
    let row = quad / (params.paddedCols / 4);
    return Spot(0, row, 4 * quad - row * params.paddedCols);
  }
  let shift = firstTrailingBit(params.across);
  let strips = ceilDiv(params.cols, 4 * params.across);
  let bands = ceilDiv(params.paddedRows, TILE_QUADS >> shift);
  let row = (group / strips % bands * TILE_QUADS + slot) >> shift;
  return Spot(group / strips / bands, row, 4 * (group % strips * params.across + (slot & (params.across - 1))));
}

fn isInside(spot: Spot) -> bool {
  return spot.row < params.paddedRows && spot.col < params.paddedCols;
}

// Of its first element.
fn lineOf(spot: Spot) -> u32 {
  return select(spot.row, spot.matrix * params.cols + spot.col, COLUMNS);
}

fn loadQuad(spot: Spot) -> vec4f {
  let start = (spot.matrix * params.rows + spot.row) * params.cols;
  let bits = load_x(start + spot.col, select(0, start + params.cols, spot.row < params.rows));
  let values = asFloats(bits << vec4u(32 - X_BITS)) * params.gain;
  if (COLUMNS) { return values; }
  let pairs = values.xxzz + values.yyww * vec4f(1, -1, 1, -1);
  return pairs.xyxy + pairs.zwzw * vec4f(1, 1, -1, -1);
}

// Two stages of the transform at a time, while two are left.
fn rotateTile(group: u32, lane: u32) {
  for (const i < 4) { tile[lane + i * LANES] = loadQuad(spotOf(group, lane + i * LANES)); }
  workgroupBarrier();
  let end = select(params.block / 4, params.block * params.across, COLUMNS);
  var gap = select(1, params.across, COLUMNS);
  for (; 4 * gap <= end; gap *= 4) {
    let at = 4 * lane - 3 * (lane & (gap - 1)) + QUAD * gap;
    let sums = mat2x4f(tile[at.x] + tile[at.y], tile[at.z] + tile[at.w]);
    let differences = mat2x4f(tile[at.x] - tile[at.y], tile[at.z] - tile[at.w]);
    tile[at.x] = sums[0] + sums[1];
    tile[at.y] = differences[0] + differences[1];
    tile[at.z] = sums[0] - sums[1];
    tile[at.w] = differences[0] - differences[1];
    workgroupBarrier();
  }
  if (gap == end) { return; }
  for (const i < 2) {
    let at = 2 * (lane + i * LANES) - ((lane + i * LANES) & (gap - 1));
    let low = tile[at];
    let high = tile[at + gap];
    tile[at] = low + high;
    tile[at + gap] = low - high;
  }
  workgroupBarrier();
}

fn measure(group: u32, lane: u32) {
  rotateTile(group, lane);
  let first = spotOf(group, 0);
  // Most quads bring nothing new to their lines, and a load is cheaper than a contended maximum.
  for (const i < 4) {
    let spot = spotOf(group, lane + i * LANES);
    let sizes = magnitudes(asBits(tile[lane + i * LANES]));
    for (var j = 0u; j < select(1u, 4u, COLUMNS); j++) {
      let size = select(largestOf(sizes), sizes[j], COLUMNS);
      let line = lineOf(spot) - lineOf(first) + j;
      if (size > atomicLoad(&tileLargest[line])) { atomicMax(&tileLargest[line], size); }
    }
  }
  workgroupBarrier();
  let lines = select(spotOf(group, TILE_QUADS - 1).row + 1 - first.row, 4 * params.across, COLUMNS);
  // Lines past the end are all zeros.
  for (var line = lane; line < lines; line += LANES) {
    let size = atomicLoad(&tileLargest[line]);
    if (size > 0) { atomicMax(&largest[lineOf(first) + line], size); }
  }
}

fn encode(group: u32, lane: u32) {
  rotateTile(group, lane);
  let wordQuads = 8 / params.codeBits;
  for (var slot = lane * wordQuads; slot < TILE_QUADS; slot += LANES * wordQuads) {
    let spot = spotOf(group, slot);
    if (!isInside(spot)) { continue; }
    let at = (spot.matrix * params.paddedRows + spot.row) * params.paddedCols + spot.col;
    var word = 0u;
    for (var quad = 0u; quad < wordQuads; quad++) {
      let lines = lineOf(spot) + select(vec4u(), 4 * quad + QUAD, COLUMNS);
      var scale: vec4u;
      for (const i < 4) { scale[i] = symmetricScale(measured[lines[i]]); }
      if (select(spot.col + quad, spot.row, COLUMNS) == 0) {
        for (const i < 4) { scales[lines[i]] = scale[i]; }
      }
      word |= symmetricCodes(at + 4 * quad, scaledBy(tile[slot + quad], scale)) << (4 * quad * params.codeBits);
    }
    codes[at / (4 * wordQuads)] = word;
  }
}
