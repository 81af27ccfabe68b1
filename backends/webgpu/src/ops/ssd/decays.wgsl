// A lane sums dt a along one chunk of one head.

var<storage, read> dt: array<f32>;
var<storage, read> a: array<f32>;
var<storage, read_write> decays: array<vec2f>;

fn main(group: u32, lane: u32) {
  let line = (group * LANES + lane) / params.heads;
  let head = (group * LANES + lane) % params.heads;
  let chunk = chunkOf(line);
  var sum = 0.0;
  for (var i = 0u; i < chunk.length; i++) {
    let size = dt[(chunk.firstToken + i) * params.heads + head];
    sum += size * a[head];
    decays[firstDecay(line, head) + i] = vec2f(sum, size);
  }
}
