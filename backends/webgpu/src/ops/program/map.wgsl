// A lane takes a run of elements that fills whole words of every output.

struct Params {
  length: u32,
}

fn main(group: u32, lane: u32) {
  let first = RUN * (group * LANES + lane);
  for (var i = 0u; i < RUN && first + i < params.length; i += 4) {
    storeOutputs(first + i, params.length, evaluate(first + i, params.length));
  }
}
