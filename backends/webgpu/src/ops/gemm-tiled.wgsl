// A square tile of c for each workgroup of 16 x 16 lanes. A lane sums 4 x 4 results, or in a large
// tile 8 x 8: four blocks half a tile apart, so that lanes read consecutive workgroup memory.

const LARGE = TILE_ROWS == 128;
const ROW_QUADS = TILE_ROWS / 4;
const PANEL_QUADS = 512u;
const PANEL_WORDS = PANEL_QUADS / ROW_QUADS;

// A panel of a, then one of b, each [PANEL_WORDS, ROW_QUADS]: all 16 KiB of the default limit.
var<workgroup> panels: array<vec4u, 2 * PANEL_QUADS>;

// Adds up the tallies of four rows, which the lanes that loaded them have left in the panels.
fn gatherTallies(ofB: bool, rowQuad: u32) -> vec4u {
  var total = vec4u();
  for (var word = 0u; word < PANEL_WORDS; word += 4) {
    total += panels[u32(ofB) * PANEL_QUADS + word * ROW_QUADS + rowQuad];
  }
  return total;
}

// An f32 sum goes on from where the step before left it, so it rounds as one unbroken sum does.
fn sumsSoFar(tile: Tile, down: u32, across: u32) -> Block {
  var sums: Block;
  for (var i = 0u; i < 4 && tile.row + down + i < params.m; i++) {
    let start = (tile.matrix * params.m + tile.row + down + i) * params.n;
    sums[i] = load_c(start + tile.col + across, start + params.n);
  }
  return sums;
}

fn main(group: u32, lane: u32) {
  let tile = tileOf(group);

  // Half the lanes load each panel, a block each. Pairs of lanes read whole 32-byte sectors.
  let ofB = lane >= LANES / 2;
  let loader = lane % (LANES / 2);
  let loadQuad = loader / 2 % ROW_QUADS;
  let loadWord = 4 * (loader % 2 + loader / (2 * ROW_QUADS) * 2);
  let loadRow = select(tile.row, tile.col, ofB) + 4 * loadQuad;
  let slot = u32(ofB) * PANEL_QUADS + loadWord * ROW_QUADS + loadQuad;

  let y = lane / 16;
  let x = lane % 16;
  var sums: array<Block, 4>;
  if (KIND == FLOAT && params.firstWord > 0) {
    sums[0] = sumsSoFar(tile, 4 * y, 4 * x);
    if (LARGE) {
      sums[1] = sumsSoFar(tile, 4 * y, 4 * x + 64);
      sums[2] = sumsSoFar(tile, 4 * y + 64, 4 * x);
      sums[3] = sumsSoFar(tile, 4 * y + 64, 4 * x + 64);
    }
  }
  var tallies = vec4u();
  var next = loadBlock(ofB, tile.matrix, loadRow, params.firstWord + loadWord);
  for (var first = params.firstWord; first < params.endWord; first += PANEL_WORDS) {
    panels[slot] = next[0];
    panels[slot + ROW_QUADS] = next[1];
    panels[slot + 2 * ROW_QUADS] = next[2];
    panels[slot + 3 * ROW_QUADS] = next[3];
    tallies += tally(next);
    workgroupBarrier();
    // The next panel travels from memory while this one is multiplied.
    next = loadBlock(ofB, tile.matrix, loadRow, first + PANEL_WORDS + loadWord);
    for (var word = 0u; word < PANEL_WORDS; word++) {
      let top = panels[word * ROW_QUADS + y];
      let left = panels[PANEL_QUADS + word * ROW_QUADS + x];
      sums[0] = addOuter(KIND, sums[0], top, left);
      if (LARGE) {
        let bottom = panels[word * ROW_QUADS + y + 16];
        let right = panels[PANEL_QUADS + word * ROW_QUADS + x + 16];
        sums[1] = addOuter(KIND, sums[1], top, right);
        sums[2] = addOuter(KIND, sums[2], bottom, left);
        sums[3] = addOuter(KIND, sums[3], bottom, right);
      }
    }
    workgroupBarrier();
  }

  panels[slot] = tallies;
  workgroupBarrier();
  let matrix = tile.matrix;
  let row = tile.row + 4 * y;
  let col = tile.col + 4 * x;
  let top = describeRows(false, matrix, row, gatherTallies(false, y));
  let left = describeRows(true, matrix, col, gatherTallies(true, x));
  storeBlock(Tile(matrix, row, col), sums[0], top, left);
  if (LARGE) {
    let bottom = describeRows(false, matrix, row + 64, gatherTallies(false, y + 16));
    let right = describeRows(true, matrix, col + 64, gatherTallies(true, x + 16));
    storeBlock(Tile(matrix, row, col + 64), sums[1], top, right);
    storeBlock(Tile(matrix, row + 64, col), sums[2], bottom, left);
    storeBlock(Tile(matrix, row + 64, col + 64), sums[3], bottom, right);
  }
}
