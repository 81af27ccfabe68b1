var<storage, read_write> m: Elements<32>;
var<storage, read_write> v: Elements<32>;

fn main(group: u32, lane: u32) {
  if (isShut()) { return; }
  let at = 4 * (group * LANES + lane);
  let end = params.length;
  let fresh = update(at, Moments(load_m(at, end), load_v(at, end)), 0);
  store_m(at, end, fresh.m);
  store_v(at, end, fresh.v);
}
