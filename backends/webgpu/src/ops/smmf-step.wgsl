// `update` steps a tile of the weights, and leaves the tile's row and column sums of (|m|, v) in
// `partial`. `addTiles` makes the new factors of them, and `divideColumns` finishes those of the columns.

struct Params {
  rows: u32,
  cols: u32,
  firstMoment: u32,
  beta1: f32,
  gain1: f32,
  beta2: f32,
  gain2: f32,
  coupledDecay: f32,
  decay: f32,
  stepSize: f32,
  eps: f32,
}

var<storage, read_write> param: Elements<32>;
var<storage, read> grad: Elements<32>;
// Rows start anywhere in a word, so each lane flips only its own bits.
var<storage, read_write> signs: array<atomic<u32>>;
var<storage, read_write> mRows: array<f32>;
var<storage, read_write> vRows: array<f32>;
var<storage, read_write> mCols: Unaligned<32>;
var<storage, read_write> vCols: Unaligned<32>;
// [tile across, row], and then [tile down, column].
var<storage, read_write> partial: array<vec2f>;

const ACROSS = TILE / 4;
const DOWN = LANES / ACROSS;
// The rows whose sums are exchanged at once.
const BAND = 32u;

// [row of the band, lane across], or [lane down, column]. The extra entry avoids bank conflicts.
var<workgroup> exchange: array<vec2f, BAND * (ACROSS + 1)>;

fn signsAt(at: u32, end: u32) -> u32 {
  var bits = atomicLoad(&signs[at / 32]) >> (at % 32);
  if (at % 32 + min(4, end - at) > 32) { bits |= atomicLoad(&signs[at / 32 + 1]) << (32 - at % 32); }
  return bits;
}

fn flipSigns(at: u32, flips: u32) {
  if (flips == 0) { return; }
  atomicXor(&signs[at / 32], flips << (at % 32));
  let spilled = (flips >> 1) >> (31 - at % 32);
  if (spilled != 0) { atomicXor(&signs[at / 32 + 1], spilled); }
}

// Steps four weights, and gives their |m| and v: zeros outside the matrix.
fn stepQuad(row: u32, col: u32, ofCols: mat2x4f) -> mat2x4f {
  if (row >= params.rows || col >= params.cols || isShut()) { return mat2x4f(); }
  let at = row * params.cols + col;
  let end = (row + 1) * params.cols;
  let w = asFloats(load_param(at, end));
  let g = asFloats(load_grad(at, end)) + params.coupledDecay * w;
  var m = g;
  if (params.firstMoment != 0) {
    let old = (vec4u(signsAt(at, end)) >> QUAD) & vec4u(1);
    m = gated(BETA1, params.beta1) * (2 * vec4f(old) - 1) * mRows[row] * ofCols[0] + gated(GAIN1, params.gain1) * g;
    flipSigns(at, joinFields(zeroPast(old ^ vec4u(m > vec4f()), at, end), 1));
  }
  let v = gated(BETA2, params.beta2) * vRows[row] * ofCols[1] + gated(GAIN2, params.gain2) * g * g;
  let idle = vec4(SAFEGUARDS) & (magnitudes(asBits(g)) == vec4u());
  let direction = select(bounded(m, sqrt(v) + params.eps), vec4f(), idle);
  let stepped = params.decay * w - gated(STEP_SIZE, params.stepSize) * direction;
  store_param(at, end, bitsOrNan(stepped, nonFinite(asBits(g)) | isNan(asBits(v))));
  return mat2x4f(asFloats(zeroPast(magnitudes(asBits(m)), at, end)), asFloats(zeroPast(asBits(v), at, end)));
}

fn firstOfColumns() -> u32 {
  return ceilDiv(params.cols, TILE) * params.rows;
}

fn update(group: u32, lane: u32) {
  let tileDown = group / ceilDiv(params.cols, TILE);
  let tileAcross = group % ceilDiv(params.cols, TILE);
  let x = lane % ACROSS;
  let y = lane / ACROSS;
  let col = tileAcross * TILE + 4 * x;
  let ofCols = mat2x4f(asFloats(load_mCols(col, params.cols)), asFloats(load_vCols(col, params.cols)));
  var down = mat2x4f();
  for (var firstRow = tileDown * TILE; firstRow < min(params.rows, (tileDown + 1) * TILE); firstRow += BAND) {
    for (var i = y; i < BAND; i += DOWN) {
      let moments = stepQuad(firstRow + i, col, ofCols);
      down += moments;
      exchange[i * (ACROSS + 1) + x] = vec2f(sumOf(moments[0]), sumOf(moments[1]));
    }
    workgroupBarrier();
    if (lane < BAND && firstRow + lane < params.rows) {
      var sum = vec2f();
      for (var i = 0u; i < ACROSS; i++) { sum += exchange[lane * (ACROSS + 1) + i]; }
      partial[tileAcross * params.rows + firstRow + lane] = sum;
    }
    workgroupBarrier();
  }
  for (var i = 0u; i < 4; i++) { exchange[y * TILE + 4 * x + i] = vec2f(down[0][i], down[1][i]); }
  workgroupBarrier();
  if (lane < TILE && tileAcross * TILE + lane < params.cols) {
    var sum = vec2f();
    for (var i = 0u; i < DOWN; i++) { sum += exchange[i * TILE + lane]; }
    partial[firstOfColumns() + tileDown * params.cols + tileAcross * TILE + lane] = sum;
  }
}

fn sumEvery(first: u32, stride: u32, count: u32) -> vec2f {
  var sum = vec2f();
  for (var i = 0u; i < count; i++) { sum += partial[first + i * stride]; }
  return sum;
}

// Leaves the sums of the columns in place of those of their first tile.
fn addTiles(group: u32, lane: u32) {
  if (isShut()) { return; }
  let index = group * LANES + lane;
  if (index < params.rows) {
    let sum = sumEvery(index, params.rows, ceilDiv(params.cols, TILE));
    if (params.firstMoment != 0) { mRows[index] = sum.x; }
    vRows[index] = sum.y;
  }
  if (index < params.cols) {
    let first = firstOfColumns() + index;
    partial[first] = sumEvery(first, params.cols, ceilDiv(params.rows, TILE));
  }
}

// Runs as one workgroup.
fn divideColumns(group: u32, lane: u32) {
  exchange[lane] = sumEvery(firstOfColumns() + lane, LANES, (params.cols + LANES - 1 - lane) / LANES);
  workgroupBarrier();
  if (isShut()) { return; }
  var sum = vec2f();
  for (var i = 0u; i < min(LANES, params.cols); i++) { sum += exchange[i]; }
  let bits = asBits(sum.xyxy);
  let total = vec2u(storedScale(bits.x), storedScale(bits.y)).xyxy;
  for (var col = lane; col < params.cols; col += LANES) {
    let shares = bitsOrNan(scaledBy(partial[firstOfColumns() + col].xyxy, total), nonFinite(total));
    if (params.firstMoment != 0) { mCols[col] = shares.x; }
    vCols[col] = shares.y;
  }
}
