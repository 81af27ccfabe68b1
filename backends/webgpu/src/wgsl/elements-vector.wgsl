// The accessors of an aligned Elements<32>: one 16-byte access each.

fn load_NAME(at: u32, end: u32) -> vec4u {
  if (at >= end) { return vec4u(); }
  return NAME[at / 4];
}

fn element_NAME(index: u32) -> u32 {
  return NAME[index / 4][index % 4];
}

fn store_NAME(at: u32, end: u32, values: vec4u) {
  if (at < end) { NAME[at / 4] = values; }
}
