struct Params {
  // The bits of an element of `fill`, or 0 without one.
  fillBits: u32,
}

var<storage, read> fill: array<u32>;

fn sourceOf(unit: u32) -> u32 {
  let tap = unflatten(unit / params.channels, params.kernelSize);
  let position = unflatten(tap.w, params.positions);
  // In the leading padding this wraps around, to beyond any size.
  let pixel = (position * params.stride + tap - params.padding).xyz;
  let source = flatten(position.w, pixel, params.size) * params.channels + unit % params.channels;
  return select(NOWHERE, source, all(pixel < params.size.xyz));
}

fn main(group: u32, lane: u32) {
  var background = 0u;
  if (params.fillBits > 0) {
    let mask = 0xffffffffu >> (32 - params.fillBits);
    background = (fill[0] & mask) * (0xffffffffu / mask);
  }
  fillWord(group * LANES + lane, background);
}
