// The two products of both passes. A workgroup of 8 x 16 lanes keeps its own rows, 32 for each of
// BLOCKS, and meets the other rows in tiles of 64. Lane (y, x) has own rows 32 b + 4y.. It multiplies
// them by other rows 4x.., and sums their output columns 4x.. of each panel of 64.
//
// A pass defines its Place, and how to load each `source` of rows:
// - fetchOwn(source, place, row of the tile, quad) and fetchOther(source, place, row, quad), whose
//   words are widenRow(fetched)
// - fetchValues(source, place, word of other rows, quad of columns), and widenValues(fetched, word)

const OWN_ROWS = 32 * BLOCKS;
const ROWS_PER_WORD = select(1u, 4u, VALUE_KIND == BYTE);
const WEIGHT_WORDS = 64 / ROWS_PER_WORD;

alias Blocks = array<Block, BLOCKS>;

// Wherever x varies the address, it is the last index: no bank conflicts.
// [block, y, row of the quad, quad of depth]
var<workgroup> ownPanel: array<vec4u, 128 * BLOCKS>;
// Other rows as [row of the quad, quad of depth, x], and then values as [word, x].
var<workgroup> panel: array<vec4u, 256>;
// For four own rows each: [block, y, other row of the quad, x], or with four to a word [block, y, x].
var<workgroup> weights: array<vec4u, 8 * WEIGHT_WORDS * BLOCKS>;

struct Panels {
  own: array<vec4u, BLOCKS>,
  other: array<vec4u, 2>,
}

fn fetchPanels(source: u32, place: Place, firstOther: u32, firstQuad: u32, quads: u32, lane: u32) -> Panels {
  var fetched: Panels;
  if (firstQuad + lane % 4 < quads) {
    for (const b < BLOCKS) { fetched.own[b] = fetchOwn(source, place, 32 * b + lane / 4, firstQuad + lane % 4); }
  }
  let quad = firstQuad + lane / 16 % 4;
  if (quad < quads) {
    for (const i < 2) {
      fetched.other[i] = fetchOther(source, place, firstOther + lane % 16 * 4 + lane / 64 + 2 * i, quad);
    }
  }
  return fetched;
}

// The products of the lane's other rows (down) and own rows (across).
fn multiplyRows(source: u32, place: Place, firstOther: u32, quads: u32, lane: u32) -> Blocks {
  var sums: Blocks;
  var next = fetchPanels(source, place, firstOther, 0, quads, lane);
  for (var firstQuad = 0u; firstQuad < quads; firstQuad += 4) {
    workgroupBarrier();
    for (const b < BLOCKS) { ownPanel[b * LANES + lane] = widenRow(next.own[b]); }
    for (const i < 2) { panel[i * LANES + lane] = widenRow(next.other[i]); }
    workgroupBarrier();
    next = fetchPanels(source, place, firstOther, firstQuad + 4, quads, lane);
    for (var quad = 0u; quad < 4; quad++) {
      let j = quad * 16 + lane % 16;
      let others = transposed(Block(panel[j], panel[j + 64], panel[j + 128], panel[j + 192]));
      for (const b < BLOCKS) {
        let i = b * LANES + lane / 16 * 16 + quad;
        let own = Block(ownPanel[i], ownPanel[i + 4], ownPanel[i + 8], ownPanel[i + 12]);
        sums[b] = addOuters(SCORE_KIND, sums[b], others, transposed(own));
      }
    }
  }
  return sums;
}

// Takes a block as multiplyRows gives it. A barrier must lie between this and the last addWeighted.
fn shareWeights(block: u32, w: Block, lane: u32) {
  let at = (8 * block + lane / 16) * WEIGHT_WORDS + lane % 16;
  if (VALUE_KIND == BYTE) {
    weights[at] = w[0] | (w[1] << vec4u(8)) | (w[2] << vec4u(16)) | (w[3] << vec4u(24));
  } else {
    for (const i < 4) { weights[at + 16 * i] = w[i]; }
  }
}

// Adds the tile's weighted values to the lane's own rows (down) and columns of a panel (across).
fn addWeighted(source: u32, place: Place, firstOther: u32, firstCol: u32, earlier: Blocks, lane: u32) -> Blocks {
  var sums = earlier;
  let word = firstOther / ROWS_PER_WORD + lane / 16;
  let quad = firstCol / 4 + lane % 16;
  var next: array<vec4u, 2>;
  for (const i < 2) { next[i] = fetchValues(source, place, word + 8 * i, quad); }
  for (var first = 0u; first < WEIGHT_WORDS; first += 16) {
    workgroupBarrier();
    for (const i < 2) { panel[i * LANES + lane] = widenValues(next[i], word + first + 8 * i); }
    workgroupBarrier();
    if (first + 16 < WEIGHT_WORDS) {
      for (const i < 2) { next[i] = fetchValues(source, place, word + first + 16 + 8 * i, quad); }
    }
    for (var step = 0u; step < 4; step++) {
      for (const i < 4) {
        let values = panel[(4 * step + i) * 16 + lane % 16];
        let at = lane / 16 * WEIGHT_WORDS + select(16 * i + first / 4 + step, 4 * step + i, VALUE_KIND == BYTE);
        for (const b < BLOCKS) { sums[b] = addOuter(VALUE_KIND, sums[b], weights[8 * b * WEIGHT_WORDS + at], values); }
      }
    }
  }
  return sums;
}
