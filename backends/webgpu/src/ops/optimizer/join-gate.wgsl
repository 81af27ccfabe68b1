// Copies a step's code tables, and puts its gate behind them.

var<storage, read> tables: array<u32>;
var<storage, read> gate: array<u32>;
var<storage, read_write> joined: array<u32>;

fn main(group: u32, lane: u32) {
  let index = group * LANES + lane;
  if (index < GATE_AT) {
    joined[index] = tables[index];
  } else if (index < GATE_AT + GATE_LENGTH) {
    joined[index] = gate[index - GATE_AT];
  }
}
