// In place of gate.wgsl, for a step that is always taken.

fn isShut() -> bool {
  return false;
}

fn gated(slot: u32, launched: f32) -> f32 {
  return launched;
}
