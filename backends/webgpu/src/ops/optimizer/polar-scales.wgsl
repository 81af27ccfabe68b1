// The block scales of one polar moment, between plain f32 and codes. A workgroup has one maximum.

struct Params {
  blocks: u32,
}

var<storage, read_write> codes: Elements<8>;
var<storage, read_write> maxima: array<u32>;
var<storage, read_write> plain: Elements<32>;

var<workgroup> largest: atomic<u32>;

fn decode(group: u32, lane: u32) {
  if (isShut()) { return; }
  loadTables(lane);
  let at = 4 * (group * LANES + lane);
  let unit = entriesAt(load_codes(at, params.blocks));
  store_plain(at, params.blocks, timesScale(unit, vec4u(maxima[group])));
}

fn encode(group: u32, lane: u32) {
  if (isShut()) { return; }
  let at = 4 * (group * LANES + lane);
  let scales = load_plain(at, params.blocks);
  atomicMax(&largest, largestOf(scales));
  loadTables(lane);
  let maximum = atomicLoad(&largest);
  let nearest = nearestCodes(0, 8, scaledBy(asFloats(scales), vec4u(maximum)));
  store_codes(at, params.blocks, max(nearest, vec4u(scales > vec4u())));
  if (lane == 0) { maxima[group] = maximum; }
}
