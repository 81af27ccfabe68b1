// Subgroup matrices of i8, which are loaded from workgroup memory and stored to it. `at` and `pitch`
// count quads. Both sides are rows along the summed axis, of which `part` picks FRAGMENT_DEPTH bytes.
//
// Subgroups are taken to be runs of lanes, which WGSL does not promise. The self-check finds out.

enable subgroups;
enable chromium_experimental_subgroup_matrix;
diagnostic(off, chromium.subgroup_matrix_uniformity);

alias Left = subgroup_matrix_left<i8, FRAGMENT_DEPTH, FRAGMENT_ROWS>;
alias Right = subgroup_matrix_right<i8, FRAGMENT_COLS, FRAGMENT_DEPTH>;
alias Sums = subgroup_matrix_result<i32, FRAGMENT_COLS, FRAGMENT_ROWS>;

const PART_SLOTS = FRAGMENT_DEPTH * QUAD_SLOTS / 16;

fn loadLeft(at: u32, part: u32, pitch: u32) -> Left {
  return subgroupMatrixLoad<Left, row_major>(&slots, at * QUAD_SLOTS + part * PART_SLOTS, pitch * QUAD_SLOTS);
}

fn loadRight(at: u32, part: u32, pitch: u32) -> Right {
  return subgroupMatrixLoad<Right, col_major>(&slots, at * QUAD_SLOTS + part * PART_SLOTS, pitch * QUAD_SLOTS);
}

fn storeSums(at: u32, pitch: u32, sums: Sums) {
  subgroupMatrixStore<row_major>(&slots, at * QUAD_SLOTS, sums, pitch * QUAD_SLOTS);
}

// Four rows, a quad of each.
fn putBlock(at: u32, pitch: u32, rows: Block) {
  for (const i < 4) { putQuad(at + i * pitch, rows[i]); }
}
