// A square tile of c for each workgroup of 16 x 16 lanes. A lane sums 4 x 4 results, or in a large
// tile 8 x 8: four blocks half a tile apart, so that lanes read consecutive workgroup memory.

const ROW_QUADS = TILE_ROWS / 4;
const PANEL_QUADS = 512u;
const PANEL_WORDS = PANEL_QUADS / ROW_QUADS;
const ARITHMETIC = select(KIND, FLOAT, CODES_AS_FLOATS);
// So many products of bytes add up to 2^24 at most, which f32 holds exactly.
const EXACT_TERMS = 1024u;

// A panel of a, then one of b, each [PANEL_WORDS, ROW_QUADS]: all 16 KiB of the default limit.
var<workgroup> panels: array<vec4u, 2 * PANEL_QUADS * PANELS>;

// Adds up the tallies of four rows, which the lanes that loaded them have left in the panels.
fn gatherTallies(ofB: bool, rowQuad: u32) -> vec4u {
  var total = vec4u();
  for (var word = 0u; word < PANEL_WORDS; word += 4) {
    total += panels[u32(ofB) * PANEL_QUADS + word * ROW_QUADS + rowQuad];
  }
  return total;
}

fn blockAt(corner: Tile, block: u32) -> Tile {
  return Tile(corner.matrix, corner.row + block / 2 * 64, corner.col + block % 2 * 64);
}

// The sums that c holds so far.
fn loadSums(at: Tile) -> Block {
  var sums: Block;
  for (const i < 4) {
    let start = (at.matrix * params.m + at.row + i) * params.n;
    if (at.row + i < params.m) { sums[i] = load_c(start + at.col, start + params.n); }
  }
  return sums;
}

fn keepSums(at: Tile, sums: Block) {
  for (const i < 4) {
    let start = (at.matrix * params.m + at.row + i) * params.n;
    if (at.row + i < params.m) { store_c(start + at.col, start + params.n, sums[i]); }
  }
}

// The i32 sums of the first `terms` products. Those of all but the last EXACT_TERMS wait in c.
fn integerSums(at: Tile, floats: Block, terms: u32) -> Block {
  var sums: Block;
  if (terms > EXACT_TERMS) { sums = loadSums(at); }
  for (const i < 4) { sums[i] += wholeNumbers(floats[i]); }
  return sums;
}

fn main(group: u32, lane: u32) {
  let tile = tileOf(group, TILE_ROWS);

  // Half the lanes load each panel, a block each. Pairs of lanes read whole 32-byte sectors.
  let ofB = lane >= LANES / 2;
  let loader = lane % (LANES / 2);
  let loadQuad = loader / 2 % ROW_QUADS;
  let loadWord = 4 * (loader % 2 + loader / (2 * ROW_QUADS) * 2);
  let band = bandOf(ofB, tile.matrix, select(tile.row, tile.col, ofB) + 4 * loadQuad);
  let slot = u32(ofB) * PANEL_QUADS + loadWord * ROW_QUADS + loadQuad;

  let y = lane / 16;
  let x = lane % 16;
  let corner = Tile(tile.matrix, tile.row + 4 * y, tile.col + 4 * x);
  var sums: array<Block, BLOCKS>;
  // An f32 sum goes on from where the step before left it, so it rounds as one unbroken sum does.
  if (KIND == FLOAT && params.firstWord > 0) {
    for (const i < BLOCKS) { sums[i] = loadSums(blockAt(corner, i)); }
  }
  var tallies = vec4u();
  var next = fetchBlock(band, params.firstWord + loadWord);
  for (var first = params.firstWord; first < params.endWord; first += PANEL_WORDS) {
    if (CODES_AS_FLOATS && first > 0 && first % EXACT_TERMS == 0) {
      for (const i < BLOCKS) {
        keepSums(blockAt(corner, i), integerSums(blockAt(corner, i), sums[i], first));
        sums[i] = Block();
      }
    }
    let panel = first / PANEL_WORDS % PANELS * 2 * PANEL_QUADS;
    let block = byDepth(band, first + loadWord, next);
    for (const i < 4) { panels[panel + slot + i * ROW_QUADS] = block[i]; }
    tallies += tally(block);
    workgroupBarrier();
    // The next panel travels from memory while this one is multiplied.
    next = fetchBlock(band, first + PANEL_WORDS + loadWord);
    for (var word = 0u; word < PANEL_WORDS; word++) {
      let at = panel + word * ROW_QUADS;
      for (const i < BLOCKS) {
        let left = panels[at + y + i / 2 * 16];
        sums[i] = addOuter(ARITHMETIC, sums[i], left, panels[at + PANEL_QUADS + x + i % 2 * 16]);
      }
    }
    if (PANELS == 1) { workgroupBarrier(); }
  }

  if (PANELS > 1) { workgroupBarrier(); }
  panels[slot] = tallies;
  workgroupBarrier();
  // A loop, since the epilogue is long. Constants index `sums`, which keeps it in registers.
  for (var block = 0u; block < BLOCKS; block++) {
    let at = blockAt(corner, block);
    var own = sums[0];
    for (const i < BLOCKS) { if (i == block) { own = sums[i]; } }
    if (CODES_AS_FLOATS) { own = integerSums(at, own, params.endWord); }
    let left = describeRows(false, at.matrix, at.row, gatherTallies(false, y + block / 2 * 16));
    let right = describeRows(true, at.matrix, at.col, gatherTallies(true, x + block % 2 * 16));
    storeBlock(at, own, left, right);
  }
}
