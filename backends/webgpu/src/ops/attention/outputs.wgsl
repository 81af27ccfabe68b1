// The end of a forward pass.

var<storage, read> vScales: array<f32>;
var<storage, read_write> out: Unaligned<32>;
var<storage, read_write> logSumExp: array<u32>;

// What is known of a query once all keys are done.
struct Total {
  peak: f32,
  denominator: f32,
  poisoned: bool,
  seesKeys: bool,
}

// Stores four columns of a query's sums of weighted values. `row` counts across the heads.
fn storeOutputs(row: u32, col: u32, sums: vec4f, total: Total) {
  var factor = vec4f(1 / total.denominator);
  var scale = vec4f(1);
  if (PRECISION == I8) {
    let kvHead = row / params.queries / params.headsPerKv;
    let at = kvHead * params.valueDim + min(col + QUAD, vec4u(params.valueDim - 1));
    scale = vec4f(vScales[at.x], vScales[at.y], vScales[at.z], vScales[at.w]);
    factor /= 127;
  }
  let bits = bitsOrNan(sums * factor * scale, vec4(total.poisoned) | nonFinite(asBits(scale)));
  let start = row * params.valueDim;
  store_out(start + col, start + params.valueDim, select(vec4u(), bits, total.seesKeys));
  if (PRECISION == F32 && params.keepsLogSumExp != 0 && col == 0) {
    let logarithm = bitcast<u32>(total.peak + log(total.denominator));
    logSumExp[row] = select(0, select(logarithm, NAN, total.poisoned), total.seesKeys);
  }
}
