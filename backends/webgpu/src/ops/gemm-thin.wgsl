// Products with few rows. A workgroup takes four rows of a and TILE_COLS of b straight from memory,
// and its lanes share out the summed axis.

const COL_QUADS = TILE_COLS / 4;
const SLICES = LANES / COL_QUADS;

var<workgroup> partial: array<array<vec4u, LANES>, 2>;

// The sums of two values over the slices, in a fixed order. Only the first slice gets them.
fn sumSlices(kind: u32, lane: u32, first: vec4u, second: vec4u) -> array<vec4u, 2> {
  workgroupBarrier();
  partial[0][lane] = first;
  partial[1][lane] = second;
  workgroupBarrier();
  var totals = array(first, second);
  if (lane < COL_QUADS) {
    for (var slice = 1u; slice < SLICES; slice++) {
      totals[0] = addSums(kind, totals[0], partial[0][slice * COL_QUADS + lane]);
      totals[1] = addSums(kind, totals[1], partial[1][slice * COL_QUADS + lane]);
    }
  }
  return totals;
}

fn main(group: u32, lane: u32) {
  var tile = tileOf(group);
  tile.col += lane % COL_QUADS * 4;
  var sums: Block;
  var aTallies = vec4u();
  var bTallies = vec4u();
  for (var word = params.firstWord + lane / COL_QUADS * 4; word < params.endWord; word += 4 * SLICES) {
    let aBlock = loadBlock(false, tile.matrix, tile.row, word);
    let bBlock = loadBlock(true, tile.matrix, tile.col, word);
    sums = addOuters(KIND, sums, aBlock, bBlock);
    aTallies += tally(aBlock);
    bTallies += tally(bBlock);
  }
  let upper = sumSlices(KIND, lane, sums[0], sums[1]);
  let lower = sumSlices(KIND, lane, sums[2], sums[3]);
  let tallies = sumSlices(BYTE, lane, aTallies, bTallies);
  if (lane >= COL_QUADS) { return; }
  let left = describeRows(false, tile.matrix, tile.row, tallies[0]);
  let right = describeRows(true, tile.matrix, tile.col, tallies[1]);
  storeBlock(tile, Block(upper[0], upper[1], lower[0], lower[1]), left, right);
}
