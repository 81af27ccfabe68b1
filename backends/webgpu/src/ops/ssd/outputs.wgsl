// A lane takes four tokens by four channels: what the state before the chunk gives them, and then
// what the chunk's own tokens do.

var<storage, read> x: Elements<32>;
var<storage, read> c: array<vec4u>;
var<storage, read> skip: array<f32>;
var<storage, read> decays: array<vec2f>;
var<storage, read> mixes: array<vec4f>;
var<storage, read> snapshots: array<vec4u>;
var<storage, read_write> y: Elements<32>;

fn main(groupId: u32, lane: u32) {
  let index = groupId * LANES + lane;
  let across = ceilDiv(params.headDim, 4);
  let quads = ceilDiv(params.chunk, 4);
  let channel = index % across * 4;
  let first = index / across % quads * 4;
  let head = index / across / quads % params.heads;
  let line = index / across / quads / params.heads;
  let chunk = chunkOf(line);
  if (first >= chunk.length) { return; }
  let group = groupOf(head);

  var carried: Block;
  for (var quad = 0u; quad < params.stateQuads; quad++) {
    let i = projectionRows(chunk, first, group) + quad;
    let p = firstSnapshot(line, head, channel + QUAD) + quad;
    let rows = Block(snapshots[p.x], snapshots[p.y], snapshots[p.z], snapshots[p.w]);
    carried = addOuters(KIND, carried, transposed(Block(c[i.x], c[i.y], c[i.z], c[i.w])), transposed(rows));
  }

  let own = firstDecay(line, head) + min(first + QUAD, vec4u(chunk.length - 1));
  let exponents = vec4f(decays[own.x].x, decays[own.y].x, decays[own.z].x, decays[own.w].x);
  var mixed: Block;
  for (var j = 0u; j < min(first + 4, chunk.length); j++) {
    let decay = decays[firstDecay(line, head) + j];
    let weights = mixes[firstMix(line, group, first / 4) + j] * decayed(exponents - decay.x) * decay.y;
    let start = ((chunk.firstToken + j) * params.heads + head) * params.headDim;
    let next = addOuter(FLOAT, mixed, asBits(weights), load_x(start + channel, start + params.headDim));
    let sees = first + QUAD >= vec4u(j);
    mixed = Block(select(mixed[0], next[0], sees.x), select(mixed[1], next[1], sees.y), select(mixed[2], next[2], sees.z), next[3]);
  }

  var scale = vec4f(1);
  if (KIND == BYTE) { scale = groupScale(C_SCALE, group) * channelScales(STATE_SCALE, head, channel); }
  let fading = decayed(exponents);
  let poisoned = nonFinite(asBits(exponents));
  for (var i = 0u; i < 4 && first + i < chunk.length; i++) {
    let start = ((chunk.firstToken + first + i) * params.heads + head) * params.headDim;
    let end = start + params.headDim;
    let sum = sumsAsFloats(carried[i]) * scale * fading[i] + asFloats(mixed[i]) + skip[head] * asFloats(load_x(start + channel, end));
    store_y(start + channel, end, bitsOrNan(sum, vec4(poisoned[i])));
  }
}
