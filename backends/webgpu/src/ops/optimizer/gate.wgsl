// The gate of a step. Some steps have no binding to spare, so it lies in `tables`, from GATE_AT on.

fn isShut() -> bool {
  return (tables[GATE_AT] & ~SIGN) == 0;
}

fn gated(slot: u32, launched: f32) -> f32 {
  return bitcast<f32>(tables[GATE_AT + slot]);
}
