// For gate.wgsl, in a step with no code tables.

var<storage, read> tables: array<u32>;
