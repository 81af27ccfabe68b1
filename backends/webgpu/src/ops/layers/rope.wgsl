struct Params {
  length: u32,
  dim: u32,
  tokens: u32,
  rotaryDim: u32,
  inHalves: u32,
  sign: f32,
  start: u32,
}

var<storage, read> x: array<f32>;
var<storage, read> cosines: array<f32>;
var<storage, read> sines: array<f32>;
var<storage, read_write> y: array<f32>;

fn main(group: u32, lane: u32) {
  let at = group * LANES + lane;
  if (at >= params.length) { return; }
  let channel = at % params.dim;
  let entry = (params.start + at / params.dim % params.tokens) * params.dim + channel;
  let opposite = (channel + params.rotaryDim / 2) % params.rotaryDim;
  let paired = select(channel ^ 1, opposite, params.inHalves != 0);
  let partner = select(channel, paired, channel < params.rotaryDim);
  y[at] = x[at - channel + partner] * (params.sign * sines[entry]) + cosines[entry] * x[at];
}
