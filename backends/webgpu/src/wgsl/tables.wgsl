// Code tables, searched in workgroup memory. Each has 2^bits values, then its midpoints.

var<storage, read> tables: array<u32>;
var<workgroup> entries: array<f32, TABLE_WORDS>;

fn loadTables(lane: u32) {
  for (var i = lane; i < min(TABLE_WORDS, arrayLength(&tables)); i += LANES) {
    entries[i] = bitcast<f32>(tables[i]);
  }
  workgroupBarrier();
}

fn entriesAt(index: vec4u) -> vec4f {
  return vec4f(entries[index.x], entries[index.y], entries[index.z], entries[index.w]);
}

// How many of the 2^bits - 1 ascending entries from `first` on lie below each value.
fn countBelow(first: u32, bits: u32, values: vec4f) -> vec4u {
  var count = vec4u();
  for (var level = 0u; level < bits; level++) {
    let stride = 1u << (bits - 1 - level);
    count = select(count, count + stride, entriesAt(count + (first + stride - 1)) < values);
  }
  return count;
}

fn nearestCodes(table: u32, bits: u32, values: vec4f) -> vec4u {
  return countBelow(table + (1u << bits), bits, values);
}

fn stochasticCodes(table: u32, bits: u32, values: vec4f, draws: vec4f) -> vec4u {
  let lower = min(countBelow(table + 1, bits, values), vec4u((1u << bits) - 2));
  let below = entriesAt(table + lower);
  let fraction = (values - below) / (entriesAt(table + lower + 1) - below);
  return lower + vec4u(fraction + draws >= vec4f(1));
}
