struct Params {
  rows: u32,
  cols: u32,
  count: u32,
}

// Read as unsigned, so that a negative index is too large.
var<storage, read> indices: array<u32>;

fn sourceOf(unit: u32) -> u32 {
  let line = unit / params.cols;
  let row = indices[line % params.count];
  let source = (line / params.count * params.rows + row) * params.cols + unit % params.cols;
  return select(NOWHERE, source, row < params.rows);
}

fn main(group: u32, lane: u32) {
  fillWord(group * LANES + lane, 0);
}
