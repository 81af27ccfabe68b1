// The host declares `x`, and `keep(at, end, bits)`, which stores the gradient if it is wanted.

var<storage, read> labels: array<u32>;
var<storage, read_write> losses: array<u32>;

const LOWEST = -0x1.fffffep127f;

// Minus infinity, and what lies past the row, become the lowest finite number.
fn logitsAt(at: u32, end: u32) -> vec4f {
  let bits = load_x(at, end);
  return select(asFloats(bits), vec4f(LOWEST), nonFinite(bits) | (at + QUAD >= vec4u(end)));
}

fn weightsOf(logits: vec4f, largest: f32) -> vec4f {
  return select(exp(max(logits, vec4f(largest - 200)) - largest), vec4f(), logits == vec4f(LOWEST));
}

fn main(group: u32, lane: u32) {
  let share = shareOf(group, lane);
  let labelBits = labels[min(share.row, params.rows - 1)];
  let label = bitcast<f32>(labelBits);
  let isNumber = !isNan(vec4u(labelBits)).x;
  let ignored = isNumber && label < 0;
  let isClass = isNumber && label >= 0 && label < f32(params.cols) && label == floor(label);
  let labelAt = select(0xffffffffu, share.start + u32(label), isClass && share.start < share.end);
  // Read before any lane can overwrite it.
  let picked = bitcast<f32>(element_x(min(labelAt, params.rows * params.cols - 1)));
  storageBarrier();

  var top = vec4f(LOWEST);
  var faults = 0f;
  for (var at = share.first; at < share.end; at += share.step) {
    let bits = load_x(at, share.end);
    faults += f32(any(isNan(bits) | (bits == vec4u(INFINITY))));
    top = max(top, logitsAt(at, share.end));
  }
  let largest = acrossTeam(lane, max(max(top.x, top.y), max(top.z, top.w)), false);
  let broken = acrossTeam(lane, faults, true) > 0 || largest == LOWEST;
  var sums = vec4f();
  for (var at = share.first; at < share.end; at += share.step) {
    sums += weightsOf(logitsAt(at, share.end), largest);
  }
  let total = acrossTeam(lane, sumOf(sums), true);
  if (leads(share)) {
    let loss = select(bitcast<u32>(log(total) - (picked - largest)), NAN, broken || !isClass);
    losses[share.row] = select(loss, 0, ignored);
  }
  for (var at = share.first; GRADIENT && at < share.end; at += share.step) {
    let slopes = weightsOf(logitsAt(at, share.end), largest) / total - vec4f(at + QUAD == vec4u(labelAt));
    keep(at, share.end, select(bitsOrNan(slopes, vec4<bool>(broken)), vec4u(), ignored));
  }
}
