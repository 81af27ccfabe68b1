// Copies the gate to where smmf-gate.wgsl looks for it.

struct Params {
  gateAt: u32,
}

var<storage, read> gate: array<vec2f>;
var<storage, read_write> partial: array<vec2f>;

fn main(group: u32, lane: u32) {
  partial[params.gateAt + lane] = gate[lane];
}
