// Transforms [outer, size, inner] along `size`, a TILE of elements at a time in workgroup memory.

struct Params {
  lines: u32,
  size: u32,
  inner: u32,
  gain: f32,
  // Later steps work on y in place.
  readsX: u32,
}

var<storage, read> x: array<f32>;
var<storage, read_write> y: array<f32>;

var<workgroup> tile: array<f32, TILE>;

const NOWHERE = 0xffffffffu;

// The tile keeps the order of memory: whole lines if they are contiguous, and else side by side.
fn indexOf(group: u32, slot: u32) -> u32 {
  let lines = TILE / params.size;
  let contiguous = params.inner == 1;
  let line = group * lines + select(slot % lines, slot / params.size, contiguous);
  let i = select(slot / lines, slot % params.size, contiguous);
  let index = (line / params.inner * params.size + i) * params.inner + line % params.inner;
  return select(NOWHERE, index, line < params.lines);
}

fn main(group: u32, lane: u32) {
  for (var slot = lane; slot < TILE; slot += LANES) {
    let index = indexOf(group, slot);
    if (index == NOWHERE) { continue; }
    if (params.readsX != 0) { tile[slot] = x[index] * params.gain; } else { tile[slot] = y[index]; }
  }
  let firstGap = select(TILE / params.size, 1, params.inner == 1);
  for (var gap = firstGap; gap < firstGap * params.size; gap *= 2) {
    workgroupBarrier();
    for (var pair = lane; pair < TILE / 2; pair += LANES) {
      let slot = 2 * pair - (pair & (gap - 1));
      let low = tile[slot];
      let high = tile[slot + gap];
      tile[slot] = low + high;
      tile[slot + gap] = low - high;
    }
  }
  workgroupBarrier();
  for (var slot = lane; slot < TILE; slot += LANES) {
    let index = indexOf(group, slot);
    if (index != NOWHERE) { y[index] = tile[slot]; }
  }
}
