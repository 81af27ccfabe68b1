// The end of a product's epilogue, where that finds the greatest magnitude of the results.

var<storage, read_write> largest: array<atomic<u32>>;

fn clearLargest(group: u32, lane: u32) {
  atomicStore(&largest[0], 0);
}

fn noteLargest(magnitude: u32) {
  // Few lanes have anything to add, and so the others do not queue for the word.
  if (magnitude > atomicLoad(&largest[0])) { atomicMax(&largest[0], magnitude); }
}
