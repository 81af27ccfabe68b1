// What all the attention layers of a model do at inference, and the caches for decoding.
import {
  type AttentionMethod,
  attentionMethods,
  chooseAttentionMethod,
  type KvCache,
} from '@lowbit/attention';
import {
  badInput,
  checkChoice,
  checkFields,
  checkInteger,
  LowbitError,
  type Tensor,
} from '@lowbit/core';
import { checkArity } from '@lowbit/fqt/options';
import { AttentionLayer, type CacheOptions } from './layers/attention-layer.ts';
import { Mamba2Block } from './layers/mamba2.ts';
import type { StateCache } from './layers/state-cache.ts';
import { checkModule, type Module } from './module.ts';

function attentionLayersOf(model: Module): AttentionLayer[] {
  checkModule(model);
  const layers = [...model.modules().values()].filter((each) => each instanceof AttentionLayer);
  if (layers.length === 0) throw badInput('the model has no Attention or SelfAttention layer');
  return layers;
}

/** Chooses the method of `predict` and of evaluation mode. Training stays in f32. */
export function setAttentionMethod<M extends Module>(model: M, method: AttentionMethod): M {
  checkArity('setAttentionMethod', arguments.length, 2);
  checkChoice('the attention method', method, attentionMethods);
  for (const layer of attentionLayersOf(model)) layer.method = method;
  return model;
}

/**
 * SageAttention's adaptive choice: a layer gets `sage-vb` if that is accurate on every sample, and
 * `sage-b` if not. Gives each layer's method, in the model's order.
 */
export async function chooseAttentionMethods(
  model: Module,
  samples: readonly Tensor[],
): Promise<AttentionMethod[]> {
  const layers = attentionLayersOf(model);
  const choices = layers.map((layer) => {
    const own: ReturnType<typeof chooseAttentionMethod>[] = [];
    layer.observer = (sample, options) => own.push(chooseAttentionMethod([sample], options));
    return own;
  });
  try {
    for (const sample of samples) {
      model.predict(sample).dispose();
      await Promise.all(choices.flat());
    }
  } finally {
    for (const layer of layers) layer.observer = undefined;
  }
  for (const [index, layer] of layers.entries()) {
    const own = await Promise.all(choices[index]);
    const suffices = own.length > 0 && own.every(({ method }) => method === 'sage-vb');
    layer.method = suffices ? 'sage-vb' : 'sage-b';
  }
  return layers.map(({ method }) => method);
}

/** Mamba-2 blocks come first, so that their refusal to truncate leaves every cache as it was. */
function cachingLayersOf(model: Module): (Mamba2Block | AttentionLayer)[] {
  checkModule(model);
  const modules = [...model.modules().values()];
  const layers = [
    ...modules.filter((each) => each instanceof Mamba2Block),
    ...modules.filter((each) => each instanceof AttentionLayer),
  ];
  if (layers.length === 0)
    throw badInput('the model has no Attention or SelfAttention layer, and no Mamba2Block');
  return layers;
}

/** The caches of a model's attention layers and Mamba-2 blocks. */
export interface ModelCache {
  /** The tokens that every layer holds. */
  readonly length: number;
  /** The memory that they take, full or not. */
  readonly bytes: number;
  /** Forgets all but the first `length` tokens. A Mamba-2 block can only forget all. */
  truncate(length: number): void;
  /** Counts a token that a replayed step has appended. @internal */
  advance(): void;
  /** Frees them. The model then takes whole sequences again. */
  dispose(): void;
}

/**
 * Gives each attention layer a `KvCache`, by default in f32, and each `Mamba2Block` a state of
 * constant size. Each later call of the model then takes only the new tokens.
 */
export function attachKvCache(model: Module, options: CacheOptions): ModelCache {
  checkArity('attachKvCache', arguments.length, 2);
  const layers = cachingLayersOf(model);
  checkFields('attachKvCache', options, [
    'capacity',
    'batch',
    'method',
    'valueLimit',
    'smoothKeys',
  ]);
  if (layers.some(({ cache }) => cache))
    throw badInput('the model has a cache: dispose that first');
  const { method = 'f32', valueLimit, smoothKeys } = options;
  const quantizes = method !== 'f32' || valueLimit !== undefined || smoothKeys !== undefined;
  if (quantizes && layers.every((layer) => layer instanceof Mamba2Block))
    throw badInput('method, valueLimit and smoothKeys are for attention, and the model has none');
  let caches: (KvCache | StateCache)[] = [];
  const dispose = () => {
    caches.forEach((cache, index) => {
      cache.dispose();
      layers[index].cache = undefined;
    });
    caches = [];
  };
  try {
    for (const layer of layers) caches.push((layer.cache = layer.newCache({ ...options, method })));
  } catch (error) {
    dispose();
    throw error;
  }
  const length = () => {
    if (caches.length === 0) throw new LowbitError('disposed', 'the cache has been disposed');
    return Math.min(...caches.map((cache) => cache.length));
  };
  return {
    get length() {
      return length();
    },
    get bytes() {
      return caches.reduce((bytes, cache) => bytes + cache.bytes, 0);
    },
    truncate(kept) {
      checkArity('truncate', arguments.length, 1);
      checkInteger('length', kept, 0, length());
      for (const cache of caches) cache.truncate(kept);
    },
    advance() {
      for (const cache of caches) cache.advance();
    },
    dispose,
  };
}
