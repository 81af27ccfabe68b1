// A lane sums four channels of one pixel, over the kernel's positions that cover it.

struct Params {
  pixels: u32,
}

var<storage, read> x: Elements<32>;
var<storage, read_write> y: Elements<32>;

fn main(group: u32, lane: u32) {
  let across = ceilDiv(params.channels, 4);
  let index = (group * LANES + lane) / across;
  if (index >= params.pixels) { return; }
  let channel = (group * LANES + lane) % across * 4;
  let pixel = unflatten(index, params.size);
  let padded = (pixel + params.padding).xyz;
  let stride = params.stride.xyz;
  let first = (max(padded + 1, params.kernelSize.xyz) - params.kernelSize.xyz + stride - 1) / stride;
  let end = min(padded / stride + 1, params.positions.xyz);
  var sum = vec4f();
  for (var i = first.x; i < end.x; i++) {
    for (var j = first.y; j < end.y; j++) {
      for (var k = first.z; k < end.z; k++) {
        let position = vec3u(i, j, k);
        let line = flatten(flatten(pixel.w, position, params.positions), padded - position * stride, params.kernelSize);
        sum += asFloats(load_x(line * params.channels + channel, (line + 1) * params.channels));
      }
    }
  }
  store_y(index * params.channels + channel, (index + 1) * params.channels, asBits(sum));
}
