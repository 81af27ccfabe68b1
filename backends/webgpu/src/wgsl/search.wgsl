// Binary search in a kernel's ascending `keys`, from `first` up to `end`. It ends on any data.
fn firstNotBelow(key: u32, first: u32, end: u32) -> u32 {
  var low = first;
  var high = end;
  while (low < high) {
    let middle = (low + high) / 2;
    if (keys[middle] < key) { low = middle + 1; } else { high = middle; }
  }
  return low;
}
