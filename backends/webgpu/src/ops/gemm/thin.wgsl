// Products with few rows. A workgroup takes one or four rows of a, and a few of b, straight from
// memory. Each four rows of b have a team of lanes, which share out the summed axis.

struct Params {
  // A power of two.
  team: u32,
}

// A lane's sums for each row, and then its tallies of a and of b.
alias Totals = array<vec4u, TILE_ROWS + 2>;

var<workgroup> partial: array<array<vec4u, LANES>, TILE_ROWS + 2>;

// Adds up a team's totals in a fixed order. Its members lie `gap` lanes apart, and the first gets them.
fn sumTeam(own: Totals, lane: u32, member: u32, gap: u32) -> Totals {
  var totals = own;
  for (var live = params.team; live > 1; live = ceilDiv(live, 8)) {
    let kept = ceilDiv(live, 8);
    if (member >= kept && member < live) {
      for (const i < TILE_ROWS) { partial[i][lane] = totals[i]; }
      for (const i < 2) { partial[TILE_ROWS + i][lane] = totals[TILE_ROWS + i]; }
    }
    workgroupBarrier();
    for (var other = kept; member < kept && other < live; other += kept) {
      let at = lane + other * gap;
      for (const i < TILE_ROWS) { totals[i] = addSums(KIND, totals[i], partial[i][at]); }
      for (const i < 2) { totals[TILE_ROWS + i] += partial[TILE_ROWS + i][at]; }
    }
  }
  return totals;
}

fn main(group: u32, lane: u32) {
  let teams = LANES / params.team;
  // Neighbouring lanes read neighbouring quads of b.
  let sideBySide = params.bDepthMajor != 0;
  let member = select(lane % params.team, lane / teams, sideBySide);
  var tile = tileOf(group, 4 * teams);
  tile.col += 4 * select(lane / params.team, lane % teams, sideBySide);
  let aBand = bandOf(false, tile.matrix, tile.row);
  let bBand = bandOf(true, tile.matrix, tile.col);
  var sums: Block;
  var totals: Totals;
  for (var word = params.firstWord + 4 * member; word < params.endWord; word += 4 * params.team) {
    let aFetched = fetchBlock(aBand, word);
    let bBlock = byDepth(bBand, word, fetchBlock(bBand, word));
    let aBlock = byDepth(aBand, word, aFetched);
    sums = addOuters(KIND, sums, aBlock, bBlock);
    totals[TILE_ROWS] += tally(aBlock);
    totals[TILE_ROWS + 1] += tally(bBlock);
  }
  for (const i < TILE_ROWS) { totals[i] = sums[i]; }
  totals = sumTeam(totals, lane, member, select(1, teams, sideBySide));
  if (member > 0 || tile.col >= params.n) { return; }
  for (const i < TILE_ROWS) { sums[i] = totals[i]; }
  let left = describeRows(false, tile.matrix, tile.row, totals[TILE_ROWS]);
  let right = describeRows(true, tile.matrix, tile.col, totals[TILE_ROWS + 1]);
  storeBlock(tile, sums, left, right);
}
