export type { GraphData } from '@lowbit/io/graph-data';
export { readGraph } from '@lowbit/io/graph-files';
export { readSafetensors, writeSafetensors } from '@lowbit/io/tensor-file';
