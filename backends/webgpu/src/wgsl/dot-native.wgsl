requires packed_4x8_integer_dot_product;

// The dot product of four signed bytes.
fn dot4(a: u32, b: u32) -> i32 {
  return dot4I8Packed(a, b);
}
