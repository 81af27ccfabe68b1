// Where an element's maxima are in `vScales`. The tensor is seen as rows of its last axis.

struct Params {
  axisSizes: vec4u,
  axisStrides: vec4u,
  axisSlots: vec4u,
  leadingAxes: u32,
  rowLength: u32,
  columnSlot: u32,
  slots: u32,
}

fn slotsOfRow(row: u32) -> vec4u {
  return params.axisSlots + row / params.axisStrides % params.axisSizes;
}

// `first` is where the maxima start in `vScales`.
fn rowScale(first: u32, row: u32) -> u32 {
  if (params.leadingAxes == 1) { return vScales[first + row]; }
  let slot = first + slotsOfRow(row);
  return min(min(vScales[slot.x], vScales[slot.y]), min(vScales[slot.z], vScales[slot.w]));
}

fn columnScales(first: u32, col: vec4u) -> vec4u {
  let slot = first + params.columnSlot + col;
  return vec4u(vScales[slot.x], vScales[slot.y], vScales[slot.z], vScales[slot.w]);
}

// The scales of the four elements from `at` on.
fn rank1Scales(first: u32, at: u32, end: u32) -> vec4u {
  if (ALIGNED) {
    let row = at / params.rowLength;
    return min(vec4u(rowScale(first, row)), columnScales(first, at - row * params.rowLength + QUAD));
  }
  let index = min(at + QUAD, vec4u(end - 1));
  let row = index / params.rowLength;
  let ofRows = vec4u(rowScale(first, row.x), rowScale(first, row.y), rowScale(first, row.z), rowScale(first, row.w));
  return min(ofRows, columnScales(first, index - row * params.rowLength));
}
