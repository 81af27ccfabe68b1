// What the steps of a scan share. They work on a segment of `chunks` chunks from `firstChunk` on, and
// a "line" is one chunk of one sequence of that segment. b and c are row-major words of KIND.

struct Params {
  batch: u32,
  tokens: u32,
  heads: u32,
  headDim: u32,
  groups: u32,
  stateDim: u32,
  // The quads of words in a row of b, c or the state.
  stateQuads: u32,
  chunk: u32,
  firstChunk: u32,
  chunks: u32,
}

var<storage, read> scales: Unaligned<32>;

struct Chunk {
  // Counts across the batch.
  firstToken: u32,
  // 0 for a line past the last.
  length: u32,
}

fn chunkOf(line: u32) -> Chunk {
  let sequence = line / params.chunks;
  let first = (params.firstChunk + line % params.chunks) * params.chunk;
  return Chunk(sequence * params.tokens + first, select(0, min(params.chunk, params.tokens - first), sequence < params.batch));
}

fn groupOf(head: u32) -> u32 {
  return head / (params.heads / params.groups);
}

// Where the rows of four tokens start in b or c. Tokens past the end repeat the last.
fn projectionRows(chunk: Chunk, first: u32, group: u32) -> vec4u {
  return ((chunk.firstToken + min(first + QUAD, vec4u(chunk.length - 1))) * params.groups + group) * params.stateQuads;
}

// Where a head's tokens start in `decays`, which holds (A, dt) as [line, head, token].
fn firstDecay(line: u32, head: u32) -> u32 {
  return (line * params.heads + head) * params.chunk;
}

// Where quad `i` of a chunk's tokens starts in `mixes`, which is [line, group, quad, j].
fn firstMix(line: u32, group: u32, i: u32) -> u32 {
  return ((line * params.groups + group) * ceilDiv(params.chunk, 4) + i) * params.chunk;
}

// Where a row starts in `snapshots`: the state before each chunk, as [line, head, channel, quad].
fn firstSnapshot(line: u32, head: u32, channels: vec4u) -> vec4u {
  return ((line * params.heads + head) * params.headDim + min(channels, vec4u(params.headDim - 1))) * params.stateQuads;
}

// exp of a sum of dt a, and 0 where that would be subnormal.
fn decayed(exponent: vec4f) -> vec4f {
  return select(exp(min(exponent, vec4f())), vec4f(), exponent < vec4f(-87));
}

const B_SCALE = 0u;
const C_SCALE = 1u;
const MIX_SCALE = 2u;
const X_SCALE = 0u;
const STATE_SCALE = 1u;

fn groupScale(which: u32, group: u32) -> f32 {
  return bitcast<f32>(scales[which * params.groups + group]);
}

fn channelScales(which: u32, head: u32, first: u32) -> vec4f {
  let start = 3 * params.groups + (which * params.heads + head) * params.headDim;
  return asFloats(gather_scales(start + min(first + QUAD, vec4u(params.headDim - 1))));
}

fn toCodes(values: vec4f) -> vec4i {
  return vec4i(round(clamp(values, vec4f(-127), vec4f(127))));
}

fn sumsAsFloats(sums: vec4u) -> vec4f {
  return select(vec4f(bitcast<vec4i>(sums)), asFloats(sums), KIND == FLOAT);
}
