// The workgroup memory of matrices.wgsl. A matrix must start at an element of this array.

const QUAD_SLOTS = 1u;

var<workgroup> slots: array<vec4u, WORKGROUP_QUADS>;

fn putQuad(at: u32, quad: vec4u) {
  slots[at] = quad;
}

fn getQuad(at: u32) -> vec4u {
  return slots[at];
}
