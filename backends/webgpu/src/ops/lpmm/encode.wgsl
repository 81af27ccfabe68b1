struct Params {
  accumulate: u32,
}

var<storage, read> x: Elements<32>;
var<storage, read_write> codes: Elements<CODE_BITS>;
var<storage, read_write> scales: array<u32>;

fn main(group: u32, lane: u32) {
  let first = firstOf(group, lane);
  let end = params.length;
  var values: Held;
  for (var i = 0u; i < QUADS; i++) {
    values[i] = load_x(first + 4 * i, end);
    if (params.accumulate != 0) {
      let earlier = decodeLinear(load_codes(first + 4 * i, end), CODE_BITS, scales[group]);
      values[i] = asBits(asFloats(values[i]) + asFloats(earlier));
    }
  }
  offer(0, values, first);
  awaitScales();
  let scale = scaleOf(0);
  for (var i = 0u; i < QUADS; i++) {
    let at = first + 4 * i;
    store_codes(at, end, encodeLinear(values[i], scale, vec2u(params.key0, params.key1), at));
  }
  if (lane == 0) { scales[group] = scale; }
}
