// Scales and codes from measured ranges. A lane encodes whole words.

var<storage, read_write> codes: array<u32>;
var<storage, read_write> scales: array<u32>;
var<storage, read_write> offsets: array<u32>;
// `lows` once they are final: plain loads are cached, and atomic ones are not.
var<storage, read> lowKeys: array<u32>;

// The bits of a group's scale, and of the value that is scaled to 0.
struct Scaling {
  scale: u32,
  origin: u32,
}

fn scalingOf(range: vec2u) -> Scaling {
  let ends = fromOrdered(vec2u(range.x, ~range.y).xyxy);
  let largest = largestOf(magnitudes(ends));
  if (largest >= INFINITY) { return Scaling(NAN, 0); }
  if (KIND == TABLE) { return Scaling(storedScale(largest), 0); }
  if (KIND == SYMMETRIC) { return Scaling(symmetricScale(largest), 0); }
  let values = asFloats(ends);
  if (0.5 * values.x - 0.5 * values.y >= 0x1p127f) { return Scaling(NAN, 0); }
  let scale = abs(values.x - values.y) / (2 * halfRange() - 1);
  return Scaling(storedScale(bitcast<u32>(scale)), ends.y);
}

fn storeScaling(group: u32, scaling: Scaling) {
  scales[group] = scaling.scale;
  if (KIND == AFFINE) {
    let offset = bitcast<f32>(scaling.origin) + halfRange() * bitcast<f32>(scaling.scale);
    offsets[group] = select(bitcast<u32>(offset), NAN, scaling.scale == NAN);
  }
}

fn tableCodes(at: u32, scaled: vec4f) -> vec4u {
  if (params.stochastic == 0) { return nearestCodes(0, params.bits, scaled); }
  return stochasticCodes(0, params.bits, scaled, randomUniform(at + QUAD));
}

// The codes of the four elements from `at` on, side by side.
fn encodeQuad(at: u32, scale: vec4u, origin: vec4u) -> u32 {
  let scaled = scaledBy(asFloats(load_x(at, params.length)) - asFloats(origin), scale);
  if (KIND == TABLE) { return joinFields(tableCodes(at, scaled), params.codeBits); }
  if (KIND == SYMMETRIC) { return symmetricCodes(at, scaled); }
  return joinCodes(clamp(wholeSteps(at, scaled) - halfRange(), vec4f(-halfRange()), vec4f(halfRange() - 1)));
}

fn quantizeRuns(groupId: u32, lane: u32) {
  if (KIND == TABLE) { loadTables(lane); }
  let piece = pieceOf(groupId, lane);
  let scaling = scalingOf(measurePiece(piece, lane));
  let member = lane % params.team;
  if (member == 0 && piece.start < piece.end) { storeScaling(piece.group, scaling); }
  let perWord = 32 / params.codeBits;
  for (var word = piece.start / perWord + member; word * perWord < piece.end; word += params.team) {
    var packed = 0u;
    for (var i = 0u; i < perWord; i += 4) {
      let fields = encodeQuad(word * perWord + i, vec4u(scaling.scale), vec4u(scaling.origin));
      packed |= fields << (i * params.codeBits);
    }
    codes[word] = packed;
  }
}

fn writeScales(groupId: u32, lane: u32) {
  let group = groupId * LANES + lane;
  if (group >= params.groups) { return; }
  storeScaling(group, scalingOf(vec2u(atomicLoad(&highs[group]), atomicLoad(&lows[group]))));
}

fn originsOf(g: vec4u) -> vec4u {
  if (KIND != AFFINE) { return vec4u(); }
  return fromOrdered(~vec4u(lowKeys[g.x], lowKeys[g.y], lowKeys[g.z], lowKeys[g.w]));
}

fn encode(groupId: u32, lane: u32) {
  if (KIND == TABLE) { loadTables(lane); }
  let word = groupId * LANES + lane;
  let perWord = 32 / params.codeBits;
  let start = word * perWord;
  if (start >= params.length) { return; }
  var packed = 0u;
  for (var i = 0u; i < perWord && start + i < params.length; i += 4) {
    let g = groupsAt(start + i);
    let scale = vec4u(scales[g.x], scales[g.y], scales[g.z], scales[g.w]);
    packed |= encodeQuad(start + i, scale, originsOf(g)) << (i * params.codeBits);
  }
  codes[word] = packed;
}
