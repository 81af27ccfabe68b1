// Each row has `span` lanes. A word that several rows touch is filled by the first of them.

struct Params {
  outer: u32,
  length: u32,
  targetLength: u32,
  offset: u32,
  span: u32,
}

fn sourceOf(unit: u32) -> u32 {
  // Before the offset this wraps around, to beyond any length.
  let col = unit % params.targetLength - params.offset;
  return select(NOWHERE, unit / params.targetLength * params.length + col, col < params.length);
}

fn main(group: u32, lane: u32) {
  let index = group * LANES + lane;
  let row = index / params.span;
  if (row >= params.outer) { return; }
  let first = row * params.targetLength + params.offset;
  let last = first + params.length - 1;
  let word = first / unitsPerLane() + index % params.span;
  let taken = row > 0 && word == (last - params.targetLength) / unitsPerLane();
  if (taken || word > last / unitsPerLane()) { return; }
  var earlier = 0u;
  if (unitsPerLane() > 1) { earlier = element_y(word); }
  fillWord(word, earlier);
}
