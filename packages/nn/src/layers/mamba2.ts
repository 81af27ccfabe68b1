// Mamba-2 (Dao and Gu, 2024).
import { badInput, operandsOf } from '@lowbit/core';
import { defaultRmsEps } from '@lowbit/core/layer-ops';
import { checkFlags, checkOneInput, checkSizes } from '@lowbit/fqt/options';
import type { BlockOptions, BlockSizes } from '@lowbit/sequence';
import { windowLength } from '@lowbit/sequence/ssdi8/causal-conv';
import { checkedDtLimit } from '@lowbit/sequence/ssdi8/time-steps';
import { add } from '../functions.ts';
import type { InferenceForm } from '../inference.ts';
import { checkLayer, type Initializer, Module } from '../module.ts';
import { isRecorded, scoped } from '../tape.ts';
import { type Input, type Variable, variableOf } from '../variable.ts';
import type { CacheOptions } from './attention-layer.ts';
import { Mamba2Mixer } from './mamba2-mixer.ts';
import { RmsNorm } from './rms-norm.ts';
import { StateCache } from './state-cache.ts';

export interface Mamba2BlockOptions extends BlockOptions {
  /** The heads have `expand * width` channels in all. Default 2. */
  expand?: number;
  /** Of the convolution. Default 4. */
  kernelSize?: number;
  /** Whether the projections have biases. Default false. */
  bias?: boolean;
  /** Whether the convolution has one. Default true. */
  convBias?: boolean;
}

/** `x + mixer(norm(x))` for `[batch, tokens, width]`. Without a cache, each call starts from a zero state. */
export class Mamba2Block extends Module {
  readonly norm: RmsNorm;
  readonly mixer: Mamba2Mixer;
  readonly sizes: Readonly<Required<BlockSizes>>;
  /** It runs in the block's place. `quantizeMamba2` sets it. */
  inference?: InferenceForm;
  /** What else gives its weights their meaning. @internal */
  readonly constants: Required<Pick<BlockOptions, 'eps' | 'dtLimit'>>;
  /** While it has one, each call continues the sequence. @internal */
  cache?: StateCache;

  constructor(init: Initializer, width: number, options: Mamba2BlockOptions = {}) {
    super();
    checkLayer('Mamba2Block', [arguments.length, 3], init, options, [
      'expand',
      'headDim',
      'stateDim',
      'groups',
      'chunk',
      'kernelSize',
      'bias',
      'convBias',
      'eps',
      'dtLimit',
    ]);
    const {
      expand = 2,
      headDim = 64,
      stateDim = 128,
      groups = 1,
      chunk = 256,
      kernelSize = 4,
      bias = false,
      convBias = true,
      eps = defaultRmsEps,
    } = options;
    checkSizes({ width, expand, headDim, kernelSize });
    checkFlags({ bias, convBias });
    this.constants = { eps, dtLimit: checkedDtLimit(options.dtLimit) };
    const heads = (expand * width) / headDim;
    if (!Number.isInteger(heads))
      throw badInput(`${expand} times a width of ${width} does not split into heads of ${headDim}`);
    this.sizes = { headDim, stateDim, groups, chunk };
    // The scan's contract refuses the sizes that it cannot run.
    operandsOf({ op: 'ssd', batch: 1, tokens: 1, heads, ...this.sizes, precision: 'f32' });
    this.norm = new RmsNorm(init, width, { eps });
    this.mixer = new Mamba2Mixer(init, width, {
      ...this.sizes,
      ...this.constants,
      heads,
      kernelSize,
      bias,
      convBias,
    });
  }

  /** A cache that fits this block. @internal */
  newCache(options: CacheOptions): StateCache {
    const { D, conv1d } = this.mixer;
    const [channels, , kernelSize] = conv1d.weight.shape;
    return new StateCache(D.device, options, {
      window: [windowLength(kernelSize), channels],
      state: [D.shape[0], this.sizes.headDim, this.sizes.stateDim],
    });
  }

  forward(input: Input, ...surplus: unknown[]): Variable {
    checkOneInput('forward', [input, ...surplus]);
    const x = variableOf(input);
    const [width] = this.norm.weight.shape;
    if (x.shape.length !== 3 || x.shape[2] !== width)
      throw badInput(`a Mamba2Block takes [batch, tokens, ${width}], not [${x.shape.join(', ')}]`);
    const { cache, inference } = this;
    if (cache && isRecorded(x, ...this.parameters().values()))
      throw badInput('a model with a cache cannot train: use predict');
    cache?.checkRoom(x.shape);
    const y = inference
      ? inference.forward(x)
      : scoped(x.device, () => add(x, this.mixer.forward(this.norm.forward(x), cache)));
    cache?.advance(x.shape[1]);
    return y;
  }

  override dispose(): void {
    this.cache?.dispose();
    super.dispose();
  }
}
