// The accessors of all other Elements. Narrow elements are stored as whole words: `at` must be a
// multiple of four, and a lane must store all the quads that share words, in ascending order.

fn element_NAME(index: u32) -> u32 {
  let word = index / 32 * BITS + index % 32 * BITS / 32;
  let shift = index * BITS % 32;
  var field = NAME[word] >> shift;
  if (32 % BITS != 0 && shift + BITS > 32) { field |= NAME[word + 1] << (32 - shift); }
  return field & (0xffffffffu >> (32 - BITS));
}

fn gather_NAME(index: vec4u) -> vec4u {
  return vec4u(element_NAME(index.x), element_NAME(index.y), element_NAME(index.z), element_NAME(index.w));
}

fn load_NAME(at: u32, end: u32) -> vec4u {
  if (at >= end) { return vec4u(); }
  if (32 % BITS != 0) { return zeroPast(gather_NAME(min(at + QUAD, vec4u(end - 1))), at, end); }
  const perWord = 32 / BITS;
  let index = select(min(at + QUAD, vec4u(end - 1)), at + QUAD, ALIGNED);
  let word = index / perWord;
  var words = vec4u(NAME[word.x]);
  if (!ALIGNED) {
    words = vec4u(words.x, NAME[word.y], NAME[word.z], NAME[word.w]);
  } else if (BITS == 16) {
    words = vec4u(words.xy, vec2u(NAME[word.z]));
  }
  let fields = lowBits(words >> (index % perWord * BITS), BITS);
  return select(zeroPast(fields, at, end), fields, ALIGNED);
}

fn store_NAME(at: u32, end: u32, values: vec4u) {
  if (at >= end) { return; }
  if (BITS == 8) {
    NAME[at / 4] = joinFields(values, 8);
  } else if (BITS == 16) {
    NAME[at / 2] = values.x | (values.y << 16);
    if (at + 2 < end) { NAME[at / 2 + 1] = values.z | (values.w << 16); }
  } else if (BITS == 32) {
    NAME[at] = values.x;
    if (at + 1 < end) { NAME[at + 1] = values.y; }
    if (at + 2 < end) { NAME[at + 2] = values.z; }
    if (at + 3 < end) { NAME[at + 3] = values.w; }
  } else {
    let fields = lowBits(zeroPast(values, at, end), BITS);
    let pairs = fields.xz | (fields.yw << vec2u(BITS % 32));
    append_NAME(at, end, pairs.x);
    append_NAME(at + 2, end, pairs.y);
  }
}

var<private> pending_NAME: u32;

// Adds two elements to the word that is being filled, and writes it once it is complete.
fn append_NAME(at: u32, end: u32, pair: u32) {
  if (at >= end) { return; }
  let word = at / 32 * BITS + at % 32 * BITS / 32;
  let shift = at * BITS % 32;
  let filled = shift + min(2, end - at) * BITS;
  pending_NAME |= pair << shift;
  if (filled < 32 && at + 2 < end) { return; }
  NAME[word] = pending_NAME;
  pending_NAME = select(0, pair >> (32 - shift), filled > 32);
  if (filled > 32 && at + 2 >= end) { NAME[word + 1] = pending_NAME; }
}
