export {
  type AdaptiveOptions,
  attentionError,
  type AttentionSample,
  chooseAttentionMethod,
} from './adaptive.ts';
export { attention } from './attention.ts';
export { KvCache, type KvCacheOptions } from './kv-cache.ts';
export { type AttentionMethod, attentionMethods } from './methods.ts';
export { type AttentionOptions, checkSharedOptions } from './options.ts';
export { type KeyLengths, lengthsOn, withoutPadding } from './padding.ts';
export { Rope, type RopeOptions } from './rope.ts';
export { simulateAttention, type SimulationOptions } from './simulate.ts';
export { attentionBackward, attentionForward, type TrainingOptions } from './training.ts';
