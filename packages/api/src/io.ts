// Readers and writers of safetensors files, and a reader of graphs.
export type { GraphData } from '@lowbit/io/graph-data';
export { readGraph } from '@lowbit/io/graph-files';
export {
  openSafetensors,
  readSafetensors,
  type TensorFile,
  type TensorSource,
  writeSafetensors,
} from '@lowbit/io/tensor-file';
