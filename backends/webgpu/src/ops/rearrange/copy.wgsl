struct Params {
  offset: u32,
  firstStride: u32,
  // Of the other four axes.
  sizes: vec4u,
  strides: vec4u,
}

fn sourceOf(unit: u32) -> u32 {
  var rest = unit;
  var source = params.offset;
  for (var axis = 3; axis >= 0; axis--) {
    source += rest % params.sizes[axis] * params.strides[axis];
    rest /= params.sizes[axis];
  }
  return source + rest * params.firstStride;
}

fn main(group: u32, lane: u32) {
  fillWord(group * LANES + lane, 0);
}
