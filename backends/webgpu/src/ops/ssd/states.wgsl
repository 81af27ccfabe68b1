// A lane carries four channels by four columns of the state from chunk to chunk, in registers, and
// leaves a snapshot before each. For codes, `state` holds the i32 R between segments.

var<storage, read> x: Elements<32>;
var<storage, read> b: array<vec4u>;
var<storage, read> decays: array<vec2f>;
var<storage, read_write> state: Unaligned<32>;
var<storage, read_write> snapshots: array<u32>;

// The words that four columns take.
const WORDS = select(1u, 4u, KIND == FLOAT);

struct Place {
  head: u32,
  channel: u32,
  col: u32,
}

// What a chunk adds to the state, before scaling.
fn sumChunk(line: u32, place: Place) -> Block {
  let chunk = chunkOf(line);
  let first = firstDecay(line, place.head);
  let total = decays[first + chunk.length - 1].x;
  let word = place.col / 4 * WORDS;
  var sums: Block;
  for (var j = 0u; j < chunk.length; j++) {
    let decay = decays[first + j];
    let start = ((chunk.firstToken + j) * params.heads + place.head) * params.headDim;
    let inputs = asFloats(load_x(start + place.channel, start + params.headDim));
    let weighted = inputs * (decayed(vec4f(total - decay.x)).x * decay.y);
    let words = b[projectionRows(chunk, j, groupOf(place.head)).x + word / 4];
    if (KIND == FLOAT) {
      sums = addOuter(FLOAT, sums, asBits(weighted), words);
    } else {
      // Products wrap alike for signed and unsigned words.
      let codes = bitcast<vec4u>(toCodes(weighted / channelScales(X_SCALE, place.head, place.channel)));
      let row = bitcast<vec4u>(signExtend(vec4u(words[word % 4]) >> (8 * QUAD), 8));
      sums = Block(sums[0] + codes.x * row, sums[1] + codes.y * row, sums[2] + codes.z * row, sums[3] + codes.w * row);
    }
  }
  return sums;
}

fn clamped(running: vec4u) -> vec4i {
  return clamp(bitcast<vec4i>(running), vec4i(-127), vec4i(127));
}

fn storeSnapshot(at: u32, running: vec4u) {
  if (KIND == BYTE) {
    snapshots[at] = joinFields(bitcast<vec4u>(clamped(running)), 8);
  } else {
    for (var i = 0u; i < 4; i++) { snapshots[at + i] = running[i]; }
  }
}

fn advanced(running: vec4u, decay: f32, added: vec4u, scale: f32) -> vec4u {
  if (KIND == FLOAT) { return asBits(asFloats(running) * decay + asFloats(added)); }
  let gate = i32(round(128 * decay));
  // In two parts, so that the product cannot overflow.
  let codes = bitcast<vec4i>(running);
  let kept = (codes >> vec4u(7)) * gate + (((codes & vec4i(127)) * gate + 64) >> vec4u(7));
  return bitcast<vec4u>(kept + toCodes(sumsAsFloats(added) * scale));
}

fn main(group: u32, lane: u32) {
  let index = group * LANES + lane;
  // Lanes also cover the padding of a row, which they fill with zeros.
  let across = params.stateQuads * 4 / WORDS;
  let down = ceilDiv(params.headDim, 4);
  let matrix = index / across / down;
  let sequence = matrix / params.heads;
  if (sequence >= params.batch) { return; }
  let place = Place(matrix % params.heads, index / across % down * 4, index % across * 4);
  let channels = min(4, params.headDim - place.channel);
  let starts = (matrix * params.headDim + place.channel + min(QUAD, vec4u(channels - 1))) * params.stateDim;
  let scale = channelScales(STATE_SCALE, place.head, place.channel);
  let gain = channelScales(X_SCALE, place.head, place.channel) * groupScale(B_SCALE, groupOf(place.head)) / scale;

  var running: Block;
  for (var i = 0u; i < 4; i++) {
    running[i] = load_state(starts[i] + place.col, starts[i] + params.stateDim);
    if (KIND == BYTE && params.firstChunk == 0) { running[i] = bitcast<vec4u>(toCodes(asFloats(running[i]) / scale[i])); }
  }
  for (var line = sequence * params.chunks; line < (sequence + 1) * params.chunks; line++) {
    let rows = 4 * firstSnapshot(line, place.head, place.channel + QUAD) + place.col / 4 * WORDS;
    let added = sumChunk(line, place);
    let decay = decayed(vec4f(decays[firstDecay(line, place.head) + chunkOf(line).length - 1].x)).x;
    for (var i = 0u; i < 4; i++) {
      if (i < channels) { storeSnapshot(rows[i], running[i]); }
      running[i] = advanced(running[i], decay, added[i], gain[i]);
    }
  }
  let isLast = params.firstChunk + params.chunks == ceilDiv(params.tokens, params.chunk);
  for (var i = 0u; i < 4; i++) {
    let bits = select(running[i], asBits(vec4f(clamped(running[i])) * scale[i]), KIND == BYTE && isLast);
    if (i < channels) { store_state(starts[i] + place.col, starts[i] + params.stateDim, bits); }
  }
}
