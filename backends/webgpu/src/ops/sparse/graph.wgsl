// A graph in CSR form. Its integers are read as unsigned and clamped, so any data is safe.

struct Params {
  rows: u32,
  edges: u32,
  heads: u32,
}

// `rowStarts`, by the name that the search uses.
var<storage, read> keys: array<u32>;

// The first edge of a row, and the one after its last.
fn edgesOf(row: u32) -> vec2u {
  return min(vec2u(keys[row], keys[row + 1]), vec2u(params.edges));
}

fn rowOf(edge: u32) -> u32 {
  return firstNotBelow(edge + 1, 1, params.rows) - 1;
}
