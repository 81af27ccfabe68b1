// The accessors of all other Elements. Narrow elements are stored as whole words, so they need 8 or
// 16 bits and an `at` that is a multiple of four.

fn load_NAME(at: u32, end: u32) -> vec4u {
  if (at >= end) { return vec4u(); }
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
  } else {
    NAME[at] = values.x;
    if (at + 1 < end) { NAME[at + 1] = values.y; }
    if (at + 2 < end) { NAME[at + 2] = values.z; }
    if (at + 3 < end) { NAME[at + 3] = values.w; }
  }
}
