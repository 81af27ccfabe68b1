// A tile of a product of bytes, by subgroup matrices. Each subgroup sums DOWN x ACROSS of them.

const PANEL_WORDS = 16u;
// A panel has the tile's rows of a, then those of b. A spare quad in each avoids bank conflicts.
const PANEL_ROWS = TILE_ROWS + TILE_COLS;
const PITCH = 5u;
const SUBGROUP_COLS = ACROSS * FRAGMENT_COLS;
// Once the panels are done with, they hold each loader's tallies and then sums on their way out.
// Those go in pieces of one row of matrices, 32 columns wide.
const SUMS_PITCH = 10u;
const PIECES_ACROSS = SUBGROUP_COLS / 32;

// A loader takes one quad of four rows of each panel.
fn loaderBand(tile: Tile, loader: u32) -> Band {
  let ofB = loader >= TILE_ROWS;
  return bandOf(ofB, tile.matrix, select(tile.row, tile.col - TILE_ROWS, ofB) + loader / 4 * 4);
}

fn gatherTallies(panelRow: u32) -> vec4u {
  return getQuad(panelRow) + getQuad(panelRow + 1) + getQuad(panelRow + 2) + getQuad(panelRow + 3);
}

// Finishes the piece that a subgroup has left at `staged`.
fn storeStaged(tile: Tile, top: u32, left: u32, staged: u32, member: u32) {
  const across = 8u;
  for (var block = member; block < FRAGMENT_ROWS / 4 * across; block += SUBGROUP_LANES) {
    let row = top + block / across * 4;
    let col = left + block % across * 4;
    let at = Tile(tile.matrix, tile.row + row, tile.col + col);
    var sums: Block;
    for (const i < 4) { sums[i] = getQuad(staged + (block / across * 4 + i) * SUMS_PITCH + block % across); }
    let aRows = describeRows(false, at.matrix, at.row, gatherTallies(row));
    storeBlock(at, sums, aRows, describeRows(true, at.matrix, at.col, gatherTallies(TILE_ROWS + col)));
  }
}

fn main(group: u32, lane: u32) {
  let tile = tileOf(group, TILE_COLS);
  let subgroup = lane / SUBGROUP_LANES;
  let top = subgroup / (TILE_COLS / SUBGROUP_COLS) * DOWN * FRAGMENT_ROWS;
  let left = subgroup % (TILE_COLS / SUBGROUP_COLS) * SUBGROUP_COLS;
  let loadWord = lane % 4 * 4;

  var sums: array<array<Sums, ACROSS>, DOWN>;
  var bands: array<Band, LOADS>;
  var next: array<Block, LOADS>;
  var tallies: array<vec4u, LOADS>;
  for (const i < LOADS) {
    bands[i] = loaderBand(tile, lane + i * LANES);
    next[i] = fetchBlock(bands[i], params.firstWord + loadWord);
  }
  for (var first = params.firstWord; first < params.endWord; first += PANEL_WORDS) {
    let panel = first / PANEL_WORDS % PANELS * PANEL_ROWS * PITCH;
    for (const i < LOADS) {
      let loader = lane + i * LANES;
      if ((i + 1) * LANES <= PANEL_ROWS || loader < PANEL_ROWS) {
        let block = byDepth(bands[i], first + loadWord, next[i]);
        putBlock(panel + loader / 4 * 4 * PITCH + loader % 4, PITCH, transposed(block));
        tallies[i] += tally(block);
        next[i] = fetchBlock(bands[i], first + PANEL_WORDS + loadWord);
      }
    }
    workgroupBarrier();
    for (const part < PARTS) {
      var rights: array<Right, ACROSS>;
      for (const j < ACROSS) {
        rights[j] = loadRight(panel + (TILE_ROWS + left + j * FRAGMENT_COLS) * PITCH, part, PITCH);
      }
      for (const i < DOWN) {
        let rows = loadLeft(panel + (top + i * FRAGMENT_ROWS) * PITCH, part, PITCH);
        for (const j < ACROSS) { sums[i][j] = subgroupMatrixMultiplyAccumulate(rows, rights[j], sums[i][j]); }
      }
    }
    if (PANELS == 1) { workgroupBarrier(); }
  }

  if (PANELS > 1) { workgroupBarrier(); }
  for (const i < LOADS) {
    if (lane + i * LANES < PANEL_ROWS) { putQuad(lane + i * LANES, tallies[i]); }
  }
  let staged = PANEL_ROWS + subgroup * FRAGMENT_ROWS * SUMS_PITCH;
  // A loop, since the epilogue is long. Constants index `sums`, which keeps it in registers.
  for (var piece = 0u; piece < DOWN * PIECES_ACROSS; piece++) {
    for (const i < DOWN) {
      for (const j < ACROSS) {
        let col = j * FRAGMENT_COLS;
        if (i * PIECES_ACROSS + col / 32 == piece) { storeSums(staged + col % 32 / 4, SUMS_PITCH, sums[i][j]); }
      }
    }
    workgroupBarrier();
    let row = top + piece / PIECES_ACROSS * FRAGMENT_ROWS;
    storeStaged(tile, row, left + piece % PIECES_ACROSS * 32, staged, lane % SUBGROUP_LANES);
    workgroupBarrier();
  }
}
