export { addLora, mergeLora } from './adapters.ts';
export { dotProductAttention } from './attention.ts';
export { backward } from './backward.ts';
export * from './functions.ts';
export * from './indexing.ts';
export {
  attachKvCache,
  chooseAttentionMethods,
  type ModelCache,
  setAttentionMethod,
} from './attention-inference.ts';
export * from './layers/attention.ts';
export * from './layers/dropout.ts';
export * from './layers/embedding.ts';
export { Lora } from './layers/lora.ts';
export { Mamba2Block, type Mamba2BlockOptions } from './layers/mamba2.ts';
export * from './layers/norms.ts';
export { OutputHead } from './layers/output-head.ts';
export * from './layers/pooling.ts';
export * from './layers/products.ts';
export * from './layers/recurrent.ts';
export * from './layers/rms-norm.ts';
export * from './losses.ts';
export * from './module.ts';
export * from './quantize-layers.ts';
export { calibrateMamba2, quantizeMamba2 } from './quantize-mamba2.ts';
export * from './quantize-weights.ts';
export { recompute } from './recompute.ts';
export { resnet } from './resnet.ts';
export { applyRope } from './rope.ts';
export { stampLayers, type StampLayersOptions } from './stamp-layers.ts';
export type { ModuleStateDict } from './state-dict.ts';
export { isRecorded, operation, type OperationResult, scoped } from './tape.ts';
export { type Input, Parameter, Variable } from './variable.ts';
export { type Checkpoint, decodeCheckpoint, encodeCheckpoint } from './checkpoint-format.ts';
export { restoreCheckpoint, takeCheckpoint } from './checkpoint.ts';
export * from './models.ts';
export * from './trainer.ts';
export { L1BatchNorm, L1LayerNorm } from './layers/l1-norms.ts';
