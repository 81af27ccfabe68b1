// The gate of a step. Some steps have no binding to spare, so it lies in `tables`, from GATE_AT on.

const STEP_SIZE = 1u;
const ROOT_CORRECTION = 2u;
const SLOPE = 3u;
const BETA1 = 4u;
const GAIN1 = 5u;
const BETA2 = 6u;
const GAIN2 = 7u;

fn isShut() -> bool {
  return GATED && tables[GATE_AT] << 1 == 0;
}

// A scalar that the gate replaces, if there is one.
fn gated(slot: u32, launched: f32) -> f32 {
  if (GATED) { return bitcast<f32>(tables[GATE_AT + slot]); }
  return launched;
}
