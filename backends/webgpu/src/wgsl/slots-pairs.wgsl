// Stands in for slots-quads.wgsl where a matrix is only 8 bytes deep.

const QUAD_SLOTS = 2u;

var<workgroup> slots: array<vec2u, 2 * WORKGROUP_QUADS>;

fn putQuad(at: u32, quad: vec4u) {
  slots[2 * at] = quad.xy;
  slots[2 * at + 1] = quad.zw;
}

fn getQuad(at: u32) -> vec4u {
  return vec4u(slots[2 * at], slots[2 * at + 1]);
}
