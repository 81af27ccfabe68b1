import { embeddingWorkloads } from './embedding.ts';
import { networkWorkloads } from './networks.ts';
import { spmmWorkloads } from './spmm.ts';

export const graphWorkloads = [...spmmWorkloads, ...networkWorkloads, ...embeddingWorkloads];
