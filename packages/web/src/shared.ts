// What the page, its Web Workers and `bench --browser` must agree on.

/** The backends that are measured unless others are named. */
export const browserBackends = ['wasm', 'webgpu'];

/** Where the server of `bench --browser` offers a workload's tensors from a file of `--input` or `--model`. */
export const inputsPath = (workload: string, file: string) =>
  `inputs/${encodeURIComponent(`${workload} ${file}`)}`;
