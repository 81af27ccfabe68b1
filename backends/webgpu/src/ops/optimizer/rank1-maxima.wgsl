// The maxima that v will have after this step, from its codes and the gradient.

// Writable only because it may share a buffer with `vScales`.
var<storage, read_write> v: Elements<4>;
var<storage, read_write> vScales: array<u32>;
var<storage, read_write> maxima: array<atomic<u32>>;

// The first rows that the workgroup touches. It has more only if they are short, and then few lanes
// contend for each.
var<workgroup> rowMaxima: array<atomic<u32>, LANES>;

fn raise(slot: u32, bits: u32) {
  if (bits > atomicLoad(&maxima[slot])) { atomicMax(&maxima[slot], bits); }
}

fn raiseRow(row: u32, bits: u32) {
  let slots = slotsOfRow(row);
  for (var axis = 0u; axis < params.leadingAxes; axis++) {
    raise(slots[axis], bits);
  }
}

fn measure(group: u32, lane: u32) {
  if (isShut()) { return; }
  let strip = stripAt(group * LANES + lane);
  let firstRow = stripAt(group * LANES).firstRow;
  let ofColumns = columnScales(0, min(strip.col + QUAD, vec4u(params.cols - 1)));
  var largest = vec4u();
  for (var row = strip.firstRow; row < strip.endRow; row++) {
    let at = row * params.cols + strip.col;
    let end = (row + 1) * params.cols;
    // The entries of the linear-nonzero table.
    let unit = vec4f(load_v(at, end) + 1) / 16;
    let old = timesScale(unit, min(vec4u(rowScale(0, row)), ofColumns));
    let fresh = zeroPast(magnitudes(nextSecondMoment(old, gradientAt(at, end))), at, end);
    largest = max(largest, fresh);
    if (row - firstRow < LANES) {
      atomicMax(&rowMaxima[row - firstRow], largestOf(fresh));
    } else {
      raiseRow(row, largestOf(fresh));
    }
  }
  for (var i = 0u; i < 4 && strip.col + i < params.cols; i++) {
    raise(params.columnSlot + strip.col + i, largest[i]);
  }
  workgroupBarrier();
  let ofRow = atomicLoad(&rowMaxima[lane]);
  if (ofRow > 0) { raiseRow(firstRow + lane, ofRow); }
}

// Stores the new maxima, and keeps the old ones behind them in `maxima` for the update to decode by.
fn publish(group: u32, lane: u32) {
  if (isShut()) { return; }
  let slot = group * LANES + lane;
  if (slot >= params.slots) { return; }
  let fresh = storedScale(atomicLoad(&maxima[slot]));
  atomicStore(&maxima[slot], fresh);
  atomicStore(&maxima[params.slots + slot], vScales[slot]);
  vScales[slot] = fresh;
}
