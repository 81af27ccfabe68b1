// The geometry of a convolution. Each vector has the three spatial axes.

struct Params {
  channels: u32,
  size: vec4u,
  positions: vec4u,
  kernelSize: vec4u,
  stride: vec4u,
  padding: vec4u,
}

// A flat index as three coordinates, and then what is left of it.
fn unflatten(index: u32, sizes: vec4u) -> vec4u {
  let row = index / sizes.z;
  let plane = row / sizes.y;
  return vec4u(plane % sizes.x, row % sizes.y, index % sizes.z, plane / sizes.x);
}

fn flatten(outer: u32, place: vec3u, sizes: vec4u) -> u32 {
  return ((outer * sizes.x + place.x) * sizes.y + place.y) * sizes.z + place.z;
}
