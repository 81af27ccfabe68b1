export {
  type AdaptiveOptions,
  attentionError,
  type AttentionSample,
  chooseAttentionMethod,
} from './adaptive.ts';
export { attention } from './attention.ts';
export { KvCache, type KvCacheOptions } from './kv-cache.ts';
export { type AttentionMethod, attentionMethods } from './methods.ts';
export type { AttentionOptions } from './options.ts';
export { Rope, type RopeOptions } from './rope.ts';
export { simulateAttention, type SimulationOptions } from './simulate.ts';
