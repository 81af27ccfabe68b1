// A side of a block-gemm.

struct Params {
  NAMEBits: u32,
  NAMEBlockRuns: u32,
  NAMEHasOffsets: u32,
}

// Codes of 4 or 8 bits.
var<storage, read> NAME: array<vec4u>;
var<storage, read> NAMEScales: array<f32>;
var<storage, read> NAMEOffsets: array<f32>;

// Starts to load a run. Its codes stay packed until `finish_NAME`.
fn fetch_NAME(index: u32) -> Run {
  let block = index / params.NAMEBlockRuns;
  let wide = params.NAMEBits / 8;
  var run = Run(NAME[index << wide], vec4u(), vec4f(NAMEScales[block], 0, 0, 0));
  if (wide != 0) { run.back = NAME[2 * index + 1]; }
  if (params.NAMEHasOffsets != 0) { run.scaling.y = NAMEOffsets[block]; }
  return run;
}

fn finish_NAME(run: Run) -> Run {
  if (params.NAMEBits == 8) { return withCodeSum(run); }
  return withCodeSum(Run(nibblesAsBytes(run.front.xy), nibblesAsBytes(run.front.zw), run.scaling));
}
