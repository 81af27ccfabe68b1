// Stands in for dot4I8Packed. Once inlined, each word of a register block is unpacked only once.
fn dot4(a: u32, b: u32) -> i32 {
  return dot(signExtend(vec4u(a) >> (8 * QUAD), 8), signExtend(vec4u(b) >> (8 * QUAD), 8));
}
