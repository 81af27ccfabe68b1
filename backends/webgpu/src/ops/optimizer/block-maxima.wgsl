// In the block formats a lane keeps eight elements in registers, and a team of lanes has a block.
// Its two quads are taken in loops, which software adapters compile much faster than two copies.

const TEAM = BLOCK / 8;

var<workgroup> teamMaxima: array<array<atomic<u32>, 2>, LANES / TEAM>;

// Afterwards every lane has read its block's old scales, so they may be overwritten.
fn shareMaxima(lane: u32, low: Moments, high: Moments) {
  atomicMax(&teamMaxima[lane / TEAM][0], largestOf(max(magnitudes(low.m), magnitudes(high.m))));
  if (HAS_V) {
    atomicMax(&teamMaxima[lane / TEAM][1], largestOf(max(magnitudes(low.v), magnitudes(high.v))));
  }
  workgroupBarrier();
  storageBarrier();
}

// The bits of the largest magnitudes of m and v in a team's block.
fn maximaOf(team: u32) -> vec2u {
  return vec2u(atomicLoad(&teamMaxima[team][0]), atomicLoad(&teamMaxima[team][1]));
}
