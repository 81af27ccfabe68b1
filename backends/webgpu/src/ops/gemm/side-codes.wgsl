// A side of codes, read as f32. In a product of floats they come with the scales of their blocks.

struct Params {
  NAMEBits: u32,
  NAMEBlockQuads: u32,
}

var<storage, read> NAME: array<u32>;

// The word that holds the codes, their place in it, their scale and their offset.
fn fetch_NAME(quad: u32) -> vec4u {
  let word = quad >> (3 - firstTrailingBit(params.NAMEBits));
  var fetched = vec4u(NAME[word], 4 * quad * params.NAMEBits % 32, 0, 0);
  if (KIND == FLOAT) {
    let block = quad / params.NAMEBlockQuads;
    fetched.z = NAMEScales[block];
    if (params.NAMEHasOffsets != 0) { fetched.w = NAMEOffsets[block]; }
  }
  return fetched;
}

fn widen_NAME(fetched: vec4u) -> vec4u {
  let fields = vec4u(fetched.x) >> (fetched.y + QUAD * params.NAMEBits);
  let codes = vec4f(signExtend(fields, params.NAMEBits));
  if (KIND != FLOAT) { return asBits(codes); }
  let values = codes * asFloats(fetched.zzzz) + asFloats(fetched.wwww);
  return bitsOrNan(values, vec4(any(nonFinite(fetched.zwzw))));
}
