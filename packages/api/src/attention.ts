// Float and 8-bit attention, RoPE and a KV cache.
export {
  type AdaptiveOptions,
  attention,
  attentionError,
  type AttentionMethod,
  type AttentionOptions,
  type AttentionSample,
  chooseAttentionMethod,
  type KeyLengths,
  KvCache,
  type KvCacheOptions,
  Rope,
  type RopeOptions,
  simulateAttention,
  type SimulationOptions,
} from '@lowbit/attention';
