import {
  asF32,
  assign,
  type AttentionSpec,
  badInput,
  checkArguments,
  checkChoice,
  checkDevice,
  checkFields,
  checkInteger,
  checkSizes,
  describeTensor,
  type Device,
  dispose,
  type FloatTensor,
  isArrayLike,
  paste,
  storedBytes,
  type Tensor,
} from '@lowbit/core';
import { attend } from './attention.ts';
import { swapLayout } from './layout.ts';
import { kernelOf } from './methods.ts';
import { meanOverTokens, positioned } from './operands.ts';
import {
  type AttentionOptions,
  checkSharedOptions,
  isPositiveF32,
  scoreOptionNames,
} from './options.ts';

/** Methods with a scale for each token, so that a new token changes no old code. */
const valueTypes = { f32: 'f32', 'sage-t': 'f16', 'sage-vt': 'i8' } as const;

/** The sizes and the storage method of a `KvCache`. */
export interface KvCacheOptions extends Pick<AttentionOptions, (typeof scoreOptionNames)[number]> {
  /** Default 1. */
  batch?: number;
  /** Of keys and values. Queries may have a multiple of them. */
  heads: number;
  dim: number;
  /** Default `dim`. */
  valueDim?: number;
  /** The most tokens that it holds. */
  capacity: number;
  /** Default `sage-t`: 8-bit keys and f16 values. `sage-vt` has 8-bit values too. */
  method?: keyof typeof valueTypes;
  /**
   * Needed by `sage-vt`: the largest magnitude of a value, in all or for each of `heads * valueDim`
   * channels. Larger values saturate.
   */
  valueLimit?: number | ArrayLike<number>;
}

const optionNames = [
  ...(['batch', 'heads', 'dim', 'valueDim', 'capacity', 'method', 'valueLimit'] as const),
  ...scoreOptionNames,
];

function channelScales({ batch, heads, valueDim, valueLimit }: Settings): Float32Array {
  const channels = heads * valueDim;
  const limits = isArrayLike(valueLimit)
    ? Array.from(valueLimit)
    : new Array<number>(channels).fill(valueLimit ?? NaN);
  const isUsable = (limit: number) => isPositiveF32(limit) && isPositiveF32(limit / 127);
  if (limits.length !== channels || !limits.every(isUsable)) {
    throw badInput(`a sage-vt cache needs valueLimit: a positive number, or ${channels} of them`);
  }
  return Float32Array.from({ length: batch * channels }, (_, i) => limits[i % channels] / 127);
}

type Settings = KvCacheOptions & Required<Pick<KvCacheOptions, 'batch' | 'valueDim' | 'method'>>;

/** f16 values have a scale for each token, and 8-bit ones a fixed scale for each channel. */
type Encoded = { k: Tensor; v: Tensor; kScales?: Tensor; vScales?: Tensor };

/**
 * Keys and values for decoding. A token is quantized once, when it is appended. Keys are smoothed by
 * the mean of the first tokens appended together: any fixed vector leaves softmax as it is. Its
 * length reaches kernels as a scalar, so after the first, a token prepares none.
 */
export class KvCache {
  readonly #settings: Settings;
  readonly #operands: Encoded;
  readonly #meanKey?: Tensor;
  #length = 0;

  constructor(device: Device, options: KvCacheOptions) {
    checkArguments('new KvCache(device, options)', arguments, 2);
    checkDevice(device);
    checkFields('KvCache', options, optionNames);
    checkSharedOptions(options);
    const { batch = 1, heads, dim, valueDim = dim, capacity, method = 'sage-t' } = options;
    checkSizes({ batch, heads, dim, valueDim, capacity });
    checkChoice('the method of a cache', method, Object.keys(valueTypes));
    this.#settings = { ...options, batch, valueDim, method };
    const rows = [batch, heads, capacity];
    const vScales = {
      f32: () => undefined,
      'sage-t': () => device.zeros([...rows, 1]),
      'sage-vt': () => device.tensor(channelScales(this.#settings), [batch, heads, 1, valueDim]),
    }[method];
    // The others hold every value within a limit, so they only check it.
    if (options.valueLimit !== undefined) channelScales(this.#settings);
    const { meanKey, ...operands } = device.keep(
      device.scope(() => ({
        k: device.zeros([...rows, dim], method === 'f32' ? 'f32' : 'i8'),
        v: device.zeros([...rows, valueDim], valueTypes[method]),
        kScales: method === 'f32' ? undefined : device.zeros(rows),
        meanKey: method === 'f32' ? undefined : device.zeros([batch, heads, 1, dim]),
        vScales: vScales(),
      })),
    );
    this.#operands = operands;
    this.#meanKey = meanKey;
  }

  /** The tokens that it holds. */
  get length(): number {
    return this.#length;
  }

  /** The memory that it takes, full or not. */
  get bytes(): number {
    return storedBytes(this.#operands, this.#meanKey);
  }

  /** Adds the keys and values of one or more tokens. */
  append(k: Tensor, v: Tensor): void {
    checkArguments('append(k, v)', arguments, 2);
    const { heads, dim, valueDim, capacity, rope } = this.#settings;
    this.#operands.k.device.scope(() => {
      const keys = this.#arranged('k', k, dim, heads);
      const values = this.#arranged('v', v, valueDim, heads);
      const tokens = keys.shape[2];
      if (values.shape[2] !== tokens) {
        throw badInput(`k has ${tokens} tokens, but v has ${values.shape[2]}`);
      }
      if (this.#length + tokens > capacity) {
        throw badInput(
          `the cache holds ${this.#length} of ${capacity} tokens: no room for ${tokens}`,
        );
      }
      this.#store(positioned('k', keys, this.#length, rope), asF32(values, 'v'));
      this.#length += tokens;
    });
  }

  /** Causal attention for the queries of the tokens that were appended last. */
  attend(q: Tensor): FloatTensor {
    checkArguments('attend(q)', arguments, 1);
    const { batch, heads: kvHeads, dim, valueDim, capacity, method } = this.#settings;
    return this.#operands.k.device.scope(() => {
      const arranged = this.#arranged('q', q, dim);
      const [, heads, queries] = arranged.shape;
      const keys = this.#length;
      if (queries > keys) {
        throw badInput(`q has ${queries} tokens, but the cache only ${keys}: append k and v first`);
      }
      const sizes = { batch, heads, kvHeads, queries, keys, dim, valueDim, keyCapacity: capacity };
      const scaledValues = method === 'sage-t';
      const spec: AttentionSpec = {
        op: 'attention',
        ...sizes,
        causal: true,
        scaledValues,
        ...kernelOf(method, sizes),
      };
      return attend(arranged, this.#operands, spec, this.#settings);
    });
  }

  /** Forgets all but the first `length` tokens. */
  truncate(length: number): void {
    checkArguments('truncate(length)', arguments, 1);
    checkInteger('length', length, 0, this.#length);
    this.#length = length;
  }

  /** Counts a token that a replayed step has appended. @internal */
  advance(): void {
    this.#length++;
  }

  dispose(): void {
    dispose(this.#operands, this.#meanKey);
  }

  #arranged(name: string, x: Tensor, dim: number, heads?: number): Tensor {
    const { batch, layout } = this.#settings;
    const arranged = swapLayout(name, x, layout);
    const { shape } = arranged;
    if (shape[0] !== batch || shape[1] !== (heads ?? shape[1]) || shape[3] !== dim) {
      const wanted = `batch ${batch}${heads ? `, ${heads} heads` : ''} and dim ${dim}`;
      throw badInput(`${name} is ${describeTensor(x)}, but the cache has ${wanted}`);
    }
    if (x.device !== this.#operands.k.device) throw badInput(`${name} is on another device`);
    return arranged;
  }

  #store(keys: Tensor, values: Tensor): void {
    const { batch, heads, dim, valueDim, capacity, method, smoothKeys } = this.#settings;
    const [meanKey, start] = [this.#meanKey, this.#length];
    if (!meanKey) {
      paste(this.#operands.k, keys, 2, start, { anyStart: true });
      return paste(this.#operands.v, values, 2, start, { anyStart: true });
    }
    if (start === 0 && smoothKeys !== false) assign(meanKey, meanOverTokens(keys));
    const sizes = { heads: batch * heads, tokens: keys.shape[2], capacity, dim, valueDim };
    keys.device.run(
      { op: 'cache-append', ...sizes, valueType: method === 'sage-t' ? 'f16' : 'i8' },
      { keys, values, meanKey, ...this.#operands },
      { start },
    );
  }
}
