// Moves units of `params.bits` bits: the widest pieces that the sizes keep together. A lane fills one
// word of y, or if ALIGNED one unit of four words. Each kernel defines `sourceOf(unit of y)`.

struct Params {
  bits: u32,
  units: u32,
}

var<storage, read> x: Elements<32>;
var<storage, read_write> y: Elements<32>;

const NOWHERE = 0xffffffffu;

fn unitsPerLane() -> u32 {
  return select(32 / params.bits, 1, ALIGNED);
}

// Units without a source keep the bits of `background`.
fn fillWord(word: u32, background: u32) {
  let perLane = unitsPerLane();
  let first = word * perLane;
  if (first >= params.units) { return; }
  if (ALIGNED) {
    let source = sourceOf(word);
    var words = vec4u(background);
    if (source != NOWHERE) { words = load_x(4 * source, 4 * source + 4); }
    store_y(4 * word, 4 * word + 4, words);
    return;
  }
  var filled = background;
  for (var i = 0u; i < min(perLane, params.units - first); i++) {
    let source = sourceOf(first + i);
    if (source == NOWHERE) { continue; }
    let unit = element_x(source / perLane) >> (source * params.bits % 32);
    let mask = (0xffffffffu >> (32 - params.bits)) << (i * params.bits);
    filled = (filled & ~mask) | ((unit << (i * params.bits)) & mask);
  }
  store_y(word, word + 1, vec4u(filled));
}
