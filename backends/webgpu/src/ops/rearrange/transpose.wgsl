// A copy of 32-bit elements in which x runs along one axis ("rows") and y along another ("cols").
// Tiles pass through workgroup memory, so that both are accessed in order.

struct Params {
  offset: u32,
  rows: u32,
  cols: u32,
  // Of a column in x, and of a row in y.
  colStride: u32,
  rowStride: u32,
  // Of the other three axes.
  sizes: vec4u,
  xStrides: vec4u,
  yStrides: vec4u,
}

var<storage, read> x: array<u32>;
var<storage, read_write> y: array<u32>;

// The extra word avoids bank conflicts.
var<workgroup> tile: array<array<u32, TILE + 1>, TILE>;

fn main(group: u32, lane: u32) {
  let across = ceilDiv(params.cols, TILE);
  let down = ceilDiv(params.rows, TILE);
  let col = group % across * TILE;
  let row = group / across % down * TILE;
  let matrix = group / across / down;
  let sizes = params.sizes;
  let place = vec3u(matrix / sizes.z / sizes.y, matrix / sizes.z % sizes.y, matrix % sizes.z);
  let source = params.offset + dot(place, params.xStrides.xyz);
  let destination = dot(place, params.yStrides.xyz);
  let j = lane % TILE;
  for (var i = lane / TILE; i < TILE; i += LANES / TILE) {
    if (col + i < params.cols && row + j < params.rows) {
      tile[i][j] = x[source + (col + i) * params.colStride + row + j];
    }
  }
  workgroupBarrier();
  for (var i = lane / TILE; i < TILE; i += LANES / TILE) {
    if (row + i < params.rows && col + j < params.cols) {
      y[destination + (row + i) * params.rowStride + col + j] = tile[j][i];
    }
  }
}
