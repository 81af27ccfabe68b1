// The register block of every product. Operands are words along the summed axis, each of which holds
// one f32, four i8 codes or 32 i1 codes. Sums are the bits of f32 for the first, and else of i32.

const FLOAT = 0u;
const BYTE = 1u;
const BIT = 2u;

// Four rows of four words. In hot loops only constants index it, so that it stays in registers.
alias Block = array<vec4u, 4>;

fn transposed(block: Block) -> Block {
  return Block(
    vec4u(block[0].x, block[1].x, block[2].x, block[3].x),
    vec4u(block[0].y, block[1].y, block[2].y, block[3].y),
    vec4u(block[0].z, block[1].z, block[2].z, block[3].z),
    vec4u(block[0].w, block[1].w, block[2].w, block[3].w),
  );
}

fn addSums(kind: u32, a: vec4u, b: vec4u) -> vec4u {
  if (kind == FLOAT) { return asBits(asFloats(a) + asFloats(b)); }
  return a + b;
}

fn addProducts(kind: u32, sums: vec4u, a: u32, b: vec4u) -> vec4u {
  if (kind == FLOAT) { return asBits(fma(asFloats(vec4u(a)), asFloats(b), asFloats(sums))); }
  // An i1 code is -1 or 0, so a product is 1 where both bits are set.
  if (kind == BIT) { return sums + countOneBits(vec4u(a) & b); }
  return sums + bitcast<vec4u>(vec4i(dot4(a, b.x), dot4(a, b.y), dot4(a, b.z), dot4(a, b.w)));
}

// sums[i][j] += a[i] * b[j]
fn addOuter(kind: u32, sums: Block, a: vec4u, b: vec4u) -> Block {
  return Block(
    addProducts(kind, sums[0], a.x, b),
    addProducts(kind, sums[1], a.y, b),
    addProducts(kind, sums[2], a.z, b),
    addProducts(kind, sums[3], a.w, b),
  );
}

// The same for four depths, where a[d] and b[d] hold four rows at depth d.
fn addOuters(kind: u32, sums: Block, a: Block, b: Block) -> Block {
  let firstTwo = addOuter(kind, addOuter(kind, sums, a[0], b[0]), a[1], b[1]);
  return addOuter(kind, addOuter(kind, firstTwo, a[2], b[2]), a[3], b[3]);
}
