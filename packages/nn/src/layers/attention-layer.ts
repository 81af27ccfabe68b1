// What the attention layers share: their heads, and the choice of a way to attend.
import {
  attention,
  type AttentionMethod,
  type AttentionOptions,
  type AttentionSample,
  checkSharedOptions,
  KvCache,
  type KvCacheOptions,
  type KeyLengths,
  type Rope,
} from '@lowbit/attention';
import { badInput, checkInteger, type Device, type Tensor } from '@lowbit/core';
import { checkKind, checkSizes } from '@lowbit/fqt/options';
import { checkCausal, fusedAttention, withRope } from '../attention.ts';
import { permute, reshape } from '../functions.ts';
import { checkLayer, type Initializer, Module } from '../module.ts';
import { isRecorded, operation } from '../tape.ts';
import { type Variable, variableOf } from '../variable.ts';
import { Dropout } from './dropout.ts';
import { HeadProduct } from './head-product.ts';
import { unfusedAttention } from './unfused-attention.ts';

export interface AttentionLayerOptions {
  /** Default 1. */
  heads?: number;
  /** The heads of the keys and values, which must divide `heads`. Default `heads`. */
  kvHeads?: number;
  /** Default false. */
  causal?: boolean;
  /** Multiplies the scores. Default `1 / sqrt(width / heads)`. */
  scale?: number;
  /** Rotates queries and keys. The layer does not own it. */
  rope?: Rope;
  /** Of the weights. Above 0, training keeps every score. Default 0. */
  dropout?: number;
}

export type CacheOptions = Pick<
  KvCacheOptions,
  'capacity' | 'batch' | 'method' | 'valueLimit' | 'smoothKeys'
>;

const optionNames = ['heads', 'kvHeads', 'causal', 'scale', 'rope', 'dropout'] as const;

/** Between `[batch, tokens, heads, dim]` and heads first. With one of either, nothing moves. */
function swapAxes(x: Variable): Variable {
  const [batch, first, second, dim] = x.shape;
  if (first === 1 || second === 1) return reshape(x, [batch, second, first, dim]);
  return permute(x, [0, 2, 1, 3]);
}

export abstract class AttentionLayer extends Module {
  /** Queries times keys, and weights times values, for a recipe that takes them. */
  readonly scores: HeadProduct;
  readonly mixing: HeadProduct;
  readonly dropout?: Dropout;
  /** For evaluation. @internal */
  method: AttentionMethod = 'f32';
  /** While it has one, each call continues the sequence. @internal */
  cache?: KvCache;
  /** Sees what each call attends to, heads first. @internal */
  observer?: (sample: AttentionSample, options: AttentionOptions) => void;
  /** Sees the gradient at each result, as `[batch, tokens, heads, dim]`. @internal */
  gradientObserver?: (dout: Tensor) => void;
  readonly #device: Device;
  readonly #heads: number;
  readonly #kvHeads: number;
  readonly #dim: number;
  readonly #scoring: Pick<AttentionLayerOptions, 'causal' | 'scale' | 'rope'>;

  /** `given` counts the arguments of the layer's own constructor. */
  protected constructor(
    [name, given]: readonly [string, number],
    init: Initializer,
    width: number,
    options: AttentionLayerOptions,
  ) {
    super();
    checkLayer(name, [given, 3], init, options, optionNames);
    const { heads = 1, kvHeads = heads, dropout = 0, causal, scale, rope } = options;
    checkSizes({ width });
    checkSharedOptions((this.#scoring = { causal, scale, rope }));
    checkInteger('heads', heads, 1, width);
    checkInteger('kvHeads', kvHeads, 1, heads);
    if (width % heads !== 0)
      throw badInput(`a width of ${width} does not split into ${heads} heads`);
    if (heads % kvHeads !== 0)
      throw badInput(`${heads} query heads cannot share ${kvHeads} key and value heads evenly`);
    if (dropout !== 0) this.dropout = new Dropout(init, dropout);
    this.scores = new HeadProduct(init, heads, width / heads);
    this.mixing = new HeadProduct(init, heads);
    this.#device = init.device;
    this.#heads = heads;
    this.#kvHeads = kvHeads;
    this.#dim = width / heads;
  }

  /** The position of the next token: those in its cache, or 0 without one. */
  get position(): number {
    return this.cache?.length ?? 0;
  }

  /** Of the keys and of the values. */
  protected get kvWidth(): number {
    return this.#kvHeads * this.#dim;
  }

  /** A cache that fits this layer. @internal */
  newCache(options: CacheOptions): KvCache {
    const { causal, ...scoring } = this.#scoring;
    if (!causal) throw badInput('only causal attention can decode with a cache');
    const sizes = { heads: this.#kvHeads, dim: this.#dim };
    return new KvCache(this.#device, { ...options, ...sizes, ...scoring });
  }

  override dispose(): void {
    this.cache?.dispose();
    super.dispose();
  }

  /** From `[batch, tokens, width]` of q, k and v to the same of the result. Call it inside `scoped`. */
  protected attend(inputs: readonly Variable[], keyLengths?: KeyLengths): Variable {
    const heads = inputs.map(({ shape }, index) => {
      const count = index === 0 ? this.#heads : this.#kvHeads;
      const [batch, tokens] = [inputs[0].shape[0], inputs[Math.min(index, 1)].shape[1]];
      const wanted = [batch, tokens, count * this.#dim];
      if (shape.join() !== wanted.join()) {
        const form = `[batch, tokens, ${wanted[2]}]${index > 0 ? ', and fit the others' : ''}`;
        throw badInput(`${'qkv'[index]} must be ${form}, not [${shape.join(', ')}]`);
      }
      return reshape(inputs[index], [batch, tokens, count, this.#dim]);
    });
    checkCausal(inputs, this.#scoring.causal);
    const out = this.#attendHeads(heads, keyLengths);
    const see = this.gradientObserver;
    const seen =
      see && operation([out], ({ lazy }) => ({ value: lazy, backward: (dy) => (see(dy), [dy]) }));
    return reshape(seen ?? out, inputs[0].shape);
  }

  /** Of `[batch, tokens, heads, dim]`. */
  #attendHeads(given: readonly Variable[], keyLengths?: KeyLengths): Variable {
    const { causal, scale, rope } = this.#scoring;
    const options = { causal, scale, keyLengths };
    if (this.observer) {
      const [q, k, v] = given.map((x) => swapAxes(x).value);
      this.observer({ q, k, v }, { ...options, rope });
    }
    const drops = this.dropout?.training ?? false;
    const learns = isRecorded(...given);
    const quantizes = this.method !== 'f32' && !this.training && !learns;
    const keepsScores = drops || this.scores.quantized || this.mixing.quantized;
    if (!this.cache && !quantizes && !keepsScores && this.#device.implements('multihead-attention'))
      return fusedAttention(given, { ...options, tokensFirst: { rope } });
    const heads = given.map(swapAxes);
    if (this.cache) {
      if (learns || drops) throw badInput('a model with a cache cannot train: use predict');
      checkKind('keyLengths', keyLengths, !keyLengths, 'left out while the model has a cache');
      this.cache.append(heads[1].value, heads[2].value);
      return swapAxes(variableOf(this.cache.attend(heads[0].value)));
    }
    if (quantizes) {
      const [q, k, v] = heads.map(({ value }) => value);
      return swapAxes(variableOf(attention(q, k, v, { ...options, rope, method: this.method })));
    }
    const rotated = withRope(heads, rope);
    return swapAxes(
      keepsScores ? unfusedAttention(rotated, options, this) : fusedAttention(rotated, options),
    );
  }
}
