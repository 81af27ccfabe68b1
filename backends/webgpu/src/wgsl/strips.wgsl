// Reductions down the columns of [batch, rows, cols]. A lane walks a strip of four columns through
// one band of STRIP_ROWS rows, and neighbouring lanes read neighbouring memory.

struct Params {
  batch: u32,
  rows: u32,
  cols: u32,
}

struct Strip {
  matrix: u32,
  // Bands and rows count across the batch. Lanes past the last strip get no rows.
  band: u32,
  firstRow: u32,
  endRow: u32,
  col: u32,
}

fn stripAt(index: u32) -> Strip {
  let across = ceilDiv(params.cols, 4);
  let bands = ceilDiv(params.rows, STRIP_ROWS);
  let band = index / across;
  let matrix = band / bands;
  let firstRow = matrix * params.rows + band % bands * STRIP_ROWS;
  let endRow = min(firstRow + STRIP_ROWS, min(matrix + 1, params.batch) * params.rows);
  return Strip(matrix, band, firstRow, endRow, index % across * 4);
}
