// What all shapes of a product share: loading blocks of words, and the epilogue.

struct Params {
  m: u32,
  n: u32,
  words: u32,
  // This step sums `terms` products, in these words. A later part adds to the result.
  firstWord: u32,
  endWord: u32,
  terms: f32,
  plainSums: u32,
  aDepthMajor: u32,
  bDepthMajor: u32,
  // The quads in each stored line.
  aPitch: u32,
  bPitch: u32,
  aScaleMode: u32,
  bScaleMode: u32,
  aHasOffsets: u32,
  bHasOffsets: u32,
}

var<storage, read> aScales: array<u32>;
var<storage, read> bScales: array<u32>;
var<storage, read> aOffsets: array<u32>;
var<storage, read> bOffsets: array<u32>;
var<storage, read_write> c: Elements<32>;

const NO_SCALES = 0u;
const ROW_SCALES = 2u;
const ONE = 0x3f800000u;

struct Tile {
  matrix: u32,
  row: u32,
  col: u32,
}

// Consecutive workgroups walk bands of eight rows of tiles, so that those in flight share operands.
fn tileOf(group: u32, cols: u32) -> Tile {
  let down = ceilDiv(params.m, TILE_ROWS);
  let across = ceilDiv(params.n, cols);
  let index = group % (down * across);
  let bandStart = index / (8 * across) * 8;
  let height = min(8, down - bandStart);
  let inBand = index - bandStart * across;
  let row = (bandStart + inBand % height) * TILE_ROWS;
  return Tile(group / (down * across), row, inBand / height * cols);
}

// Four rows of one side. Those past the end repeat the last ones.
struct Band {
  ofB: bool,
  depthMajor: bool,
  pitch: u32,
  start: vec4u,
}

fn bandOf(ofB: bool, matrix: u32, row: u32) -> Band {
  let rows = select(select(params.m, 1, TILE_ROWS == 1), params.n, ofB);
  let depthMajor = select(params.aDepthMajor, params.bDepthMajor, ofB) != 0;
  let pitch = select(params.aPitch, params.bPitch, ofB);
  let asRows = (matrix * rows + min(row + QUAD, vec4u(rows - 1))) * pitch;
  let asDepths = vec4u(matrix * params.words * pitch + min(row, rows - 1) / 4);
  return Band(ofB, depthMajor, pitch, select(asRows, asDepths, depthMajor));
}

// Starts to load the four depths from `word` on.
fn fetchBlock(band: Band, word: u32) -> Block {
  if (word >= params.endWord) { return Block(); }
  var at = band.start + word / 4;
  if (band.depthMajor) { at = band.start + min(word + QUAD, vec4u(params.words - 1)) * band.pitch; }
  if (band.ofB) { return Block(fetch_b(at.x), fetch_b(at.y), fetch_b(at.z), fetch_b(at.w)); }
  return Block(fetch_a(at.x), fetch_a(at.y), fetch_a(at.z), fetch_a(at.w));
}

// What was fetched, as four rows at each depth. Depths past the end are zero.
fn byDepth(band: Band, word: u32, fetched: Block) -> Block {
  var block: Block;
  if (band.ofB) {
    block = Block(widen_b(fetched[0]), widen_b(fetched[1]), widen_b(fetched[2]), widen_b(fetched[3]));
  } else {
    block = Block(widen_a(fetched[0]), widen_a(fetched[1]), widen_a(fetched[2]), widen_a(fetched[3]));
  }
  if (!band.depthMajor) { return transposed(block); }
  let keep = zeroPast(vec4u(0xffffffff), word, params.endWord);
  return Block(block[0], block[1] & keep.yyyy, block[2] & keep.zzzz, block[3] & keep.wwww);
}

fn wholeNumbers(floats: vec4u) -> vec4u {
  return bitcast<vec4u>(vec4i(asFloats(floats)));
}

// The epilogue needs one tally of each row, which is taken as the row is loaded: the sum of its
// codes, or for floats the number that are not finite.
fn tallyOf(words: vec4u) -> vec4u {
  if (KIND == FLOAT) { return vec4u(nonFinite(words)); }
  if (KIND == BIT) { return vec4u() - countOneBits(words); }
  if (CODES_AS_FLOATS) { return wholeNumbers(words); }
  return addProducts(BYTE, vec4u(), 0x01010101, words);
}

fn tally(block: Block) -> vec4u {
  if (KIND != FLOAT && (params.aHasOffsets | params.bHasOffsets) == 0) { return vec4u(); }
  return tallyOf(block[0]) + tallyOf(block[1]) + tallyOf(block[2]) + tallyOf(block[3]);
}

// Four rows of one side: value = code * scale + offset.
struct Rows {
  scale: vec4f,
  offset: vec4f,
  codeSum: vec4f,
  poisoned: vec4<bool>,
}

fn describeRows(ofB: bool, matrix: u32, row: u32, tallies: vec4u) -> Rows {
  if (KIND == FLOAT) { return Rows(vec4f(), vec4f(), vec4f(), tallies != vec4u()); }
  let rows = select(params.m, params.n, ofB);
  let mode = select(params.aScaleMode, params.bScaleMode, ofB);
  let at = select(vec4u(), matrix * rows + min(row + QUAD, vec4u(rows - 1)), mode == ROW_SCALES);
  var scale = vec4u(ONE);
  var offset = vec4u();
  if (ofB && mode != NO_SCALES) {
    scale = vec4u(bScales[at.x], bScales[at.y], bScales[at.z], bScales[at.w]);
    if (params.bHasOffsets != 0) {
      offset = vec4u(bOffsets[at.x], bOffsets[at.y], bOffsets[at.z], bOffsets[at.w]);
    }
  } else if (mode != NO_SCALES) {
    scale = vec4u(aScales[at.x], aScales[at.y], aScales[at.z], aScales[at.w]);
    if (params.aHasOffsets != 0) {
      offset = vec4u(aOffsets[at.x], aOffsets[at.y], aOffsets[at.z], aOffsets[at.w]);
    }
  }
  let codeSum = vec4f(bitcast<vec4i>(tallies));
  return Rows(asFloats(scale), asFloats(offset), codeSum, nonFinite(scale) | nonFinite(offset));
}

// Stores row `i` of the block at `tile`, and gives the bits of its greatest magnitude.
fn storeRow(tile: Tile, i: u32, sums: vec4u, left: Rows, right: Rows) -> u32 {
  if (tile.row + i >= params.m) { return 0; }
  let start = (tile.matrix * params.m + tile.row + i) * params.n;
  let at = start + tile.col;
  let end = start + params.n;
  var poisoned = vec4(left.poisoned[i]) | right.poisoned;
  var values = asFloats(sums);
  if (KIND != FLOAT) {
    let byCodes = vec4f(bitcast<vec4i>(sums)) * left.scale[i] + left.offset[i] * right.codeSum;
    let rowSum = left.codeSum[i] * left.scale[i] + left.offset[i] * params.terms;
    values = byCodes * right.scale + rowSum * right.offset;
    if (params.firstWord > 0) {
      let earlier = load_c(at, end);
      values += asFloats(earlier);
      poisoned |= nonFinite(earlier);
    }
  }
  let results = select(bitsOrNan(values, poisoned), sums, params.plainSums != 0);
  store_c(at, end, results);
  return largestOf(magnitudes(zeroPast(results, at, end)));
}

fn storeBlock(tile: Tile, sums: Block, left: Rows, right: Rows) {
  var magnitude = 0u;
  for (var i = 0u; i < 4; i++) {
    magnitude = max(magnitude, storeRow(tile, i, sums[i], left, right));
  }
  noteLargest(magnitude);
}
