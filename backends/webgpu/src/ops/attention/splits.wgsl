// Attention for few queries. The rows of a K/V head are the queries of all the heads that share it.
// They go in units of four, and each unit's keys are split among workgroups, whose sums are merged.

struct Params {
  splits: u32,
}

// A split's record in `partials` has these quads, for the four rows, and then each row's sums.
const PEAK = 0u;
const DENOMINATOR = 1u;
const LARGEST = 2u;
// Of the split's own keys, found ahead of the rest.
const OWN_PEAK = 3u;
const SUMS = 4u;

fn rowsPerKv() -> u32 {
  return params.headsPerKv * params.queries;
}

fn valueQuads() -> u32 {
  return ceilDiv(params.valueDim, 4);
}

fn recordAt(unit: u32, split: u32) -> u32 {
  return (unit * params.splits + split) * (SUMS + 4 * valueQuads());
}
