// In place of gate.wgsl. SMMF has neither tables nor a binding to spare, so its gate lies in `partial`.

struct Params {
  gateAt: u32,
}

fn gated(slot: u32, launched: f32) -> f32 {
  return partial[params.gateAt + slot / 2][slot % 2];
}

// It reads writable memory, so no barrier may depend on it.
fn isShut() -> bool {
  return gated(0, 0) == 0;
}
