// A stable merge sort of unsigned keys, in which every element works out its own place.

struct Params {
  length: u32,
  // Whether the first step reads floats, to be put in descending order.
  floats: u32,
  // The length of the runs that are already sorted.
  run: u32,
}

var<storage, read> keys: array<u32>;
var<storage, read> order: array<u32>;
var<storage, read_write> nextKeys: array<u32>;
var<storage, read_write> nextOrder: array<u32>;

var<workgroup> staged: array<u32, LANES>;

fn keyOf(word: u32) -> u32 {
  if (params.floats == 0) { return word; }
  let bits = vec4u(select(word, 0, word == SIGN));
  return select(~ordered(bits), vec4u(), isNan(bits)).x;
}

fn sortRuns(group: u32, lane: u32) {
  let index = group * LANES + lane;
  let key = keyOf(keys[min(index, params.length - 1)]);
  staged[lane] = key;
  workgroupBarrier();
  if (index >= params.length) { return; }
  let first = lane - lane % FIRST_RUN;
  var place = group * LANES + first;
  for (var i = first; i < min(first + FIRST_RUN, params.length - group * LANES); i++) {
    place += u32(staged[i] < key || (staged[i] == key && i < lane));
  }
  nextKeys[place] = key;
  nextOrder[place] = index;
}

fn mergeRuns(group: u32, lane: u32) {
  let index = group * LANES + lane;
  if (index >= params.length) { return; }
  let key = keys[index];
  let own = index / params.run;
  let firstRun = own - own % WAYS;
  var place = firstRun * params.run + index % params.run;
  for (var other = firstRun; other < min(firstRun + WAYS, ceilDiv(params.length, params.run)); other++) {
    if (other == own) { continue; }
    let first = other * params.run;
    let end = min(first + params.run, params.length);
    // Equal keys of earlier runs come first.
    let allBefore = other < own && key == 0xffffffffu;
    place += select(firstNotBelow(key + u32(other < own), first, end), end, allBefore) - first;
  }
  nextKeys[place] = key;
  nextOrder[place] = order[index];
}
