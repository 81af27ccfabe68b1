// f32 to f16 with a scale for each row. A workgroup measures its rows, and then converts them while
// they are in the cache. It takes a multiple of four rows, so that no quad has two owners.

struct Params {
  rows: u32,
  rowLength: u32,
  groupRows: u32,
}

var<storage, read> x: Elements<32>;
var<storage, read_write> y: Elements<16>;
var<storage, read_write> scales: array<u32>;

// The bits of each row's largest magnitude.
var<workgroup> largest: array<atomic<u32>, 4 * LANES>;

// The bits of a row's scale, and of its inverse.
fn scaleOf(row: u32) -> vec2u {
  let field = atomicLoad(&largest[row]) >> 23;
  let wanted = select(clamp(field, LEAST_FIELD, MOST_FIELD), field, field == 255);
  return select(vec2u(127 + field - wanted, 127 + wanted - field) << vec2u(23), vec2u(), field == 0);
}

fn main(group: u32, lane: u32) {
  let firstRow = group * params.groupRows;
  let rows = min(params.groupRows, params.rows - firstRow);
  let start = firstRow * params.rowLength;
  let count = rows * params.rowLength;
  for (var at = 4 * lane; at < count; at += 4 * LANES) {
    let sizes = magnitudes(load_x(start + at, start + count));
    if (ALIGNED) {
      atomicMax(&largest[at / params.rowLength], largestOf(sizes));
    } else {
      for (var i = 0u; i < 4 && at + i < count; i++) {
        atomicMax(&largest[(at + i) / params.rowLength], sizes[i]);
      }
    }
  }
  workgroupBarrier();
  for (var row = lane; row < rows; row += LANES) {
    scales[firstRow + row] = scaleOf(row).x;
  }
  for (var at = 4 * lane; at < count; at += 4 * LANES) {
    var inverses = vec4u(scaleOf(at / params.rowLength).y);
    if (!ALIGNED) {
      let owners = min((at + QUAD) / params.rowLength, vec4u(rows - 1));
      inverses = vec4u(inverses.x, scaleOf(owners.y).y, scaleOf(owners.z).y, scaleOf(owners.w).y);
    }
    let bits = load_x(start + at, start + count);
    let scaled = select(asBits(asFloats(bits) * asFloats(inverses)), bits, nonFinite(bits));
    store_y(start + at, start + count, toF16(scaled));
  }
}
