import {
  assign,
  checkArguments,
  checkChoice,
  checkFlag,
  checkInstance,
  checkInteger,
  checkOptions,
  checkTensor,
  codeType,
  compute,
  computeAll,
  dispose,
  type FloatTensor,
  hadamard,
  lazy,
  maxElements,
  type QuantizedTensor,
  reduce,
  type Tensor,
} from '@lowbit/core';
import { checkSamples, floatsEndingIn, floatsOfShape } from '../checks.ts';
import { multiplyBlocks, splitFeatures } from '../feature-blocks.ts';
import { Stamp } from './stamp.ts';

/** Options of a `StampLinear`. */
export interface StampLinearOptions {
  /** `[out]`. */
  bias?: Tensor;
  /** Default 4. */
  weightBits?: 4 | 8;
  /** Clips each row of weights where its squared error is least. Default true. */
  clipWeights?: boolean;
  /** Gives each block of this many features its own scales, in inputs and weights. */
  featureBlock?: number;
  /** `[features]`: multiplies the inputs and divides the weights. See `smoothingFactors`. */
  smoothing?: Tensor;
  /** Then rotates each block of this many features, a power of two, in inputs and weights. */
  hadamardBlock?: number;
}

const optionNames = [
  'bias',
  'weightBits',
  'clipWeights',
  'featureBlock',
  'smoothing',
  'hadamardBlock',
] as const;

/** Clipping is tried at each percent of the largest weight down to this. */
const leastPercent = 50;

function quantizeWeights(weights: Tensor, bits: number, clip: boolean): QuantizedTensor {
  const scheme = { kind: 'symmetric', bits, per: 'row' } as const;
  const limit = 2 ** (bits - 1) - 1;
  const codesFor = (scales: Tensor) =>
    lazy(weights)
      .mul(compute(lazy(scales).inverseOrZero()))
      .round()
      .clamp(-limit, limit);
  const errorOf = (scales: Tensor) =>
    reduce('sum', codesFor(scales).mul(scales).sub(weights).square(), [1]);
  const widest = compute(lazy(reduce('max', lazy(weights).abs(), [1])).div(limit));
  const scales = compute(widest);
  const leastError = errorOf(widest);
  for (let percent = 99; clip && percent >= leastPercent; percent--) {
    weights.device.scope(() => {
      const tried = compute(lazy(widest).mul(percent / 100));
      const error = lazy(errorOf(tried));
      computeAll([
        [error.less(leastError).select(tried, scales), scales],
        [error.min(leastError), leastError],
      ]);
    });
  }
  return { scheme, codes: compute(codesFor(scales), codeType(scheme)), scales };
}

/** SmoothQuant's factors, which share each feature's range evenly between inputs and weights. */
export function smoothingFactors(weights: Tensor, samples: readonly Tensor[]): FloatTensor {
  checkArguments('smoothingFactors(weights, samples)', arguments, 2);
  checkTensor('weights', weights);
  checkSamples(samples);
  return weights.device.scope(() => {
    const features = floatsOfShape('weights', weights, ['out', 'features']).shape[1];
    const largest = (x: Tensor) => {
      const floats = floatsEndingIn('a sample', x, [features]);
      return reduce('max', lazy(floats.reshape([x.length / features, features])).abs(), [0]);
    };
    const ofWeights = lazy(largest(weights));
    const ofInputs = samples.map(largest).reduce((most, next) => compute(lazy(most).max(next)));
    const unused = ofWeights.min(ofInputs).equal(0);
    return compute(unused.select(1, ofWeights.div(ofInputs).sqrt())).reshape([features]);
  });
}

/** A linear layer on a mixed 8- and 4-bit integer product. It keeps copies of what it is given. */
export class StampLinear {
  readonly #kept: { weights: QuantizedTensor[]; bias?: Tensor; smoothing?: Tensor };
  readonly #options: StampLinearOptions;
  readonly #features: number;

  /** `weights` is `[out, features]`. */
  constructor(weights: Tensor, options: StampLinearOptions = {}) {
    checkArguments('new StampLinear(weights, options)', arguments, 2);
    checkTensor('weights', weights);
    checkOptions('StampLinear', options, optionNames);
    const { weightBits = 4, clipWeights = true, featureBlock, hadamardBlock } = options;
    checkChoice('weightBits', weightBits, [4, 8]);
    if (featureBlock !== undefined) checkInteger('featureBlock', featureBlock, 1, maxElements);
    checkFlag('clipWeights', clipWeights);
    if (hadamardBlock !== undefined) checkInteger('hadamardBlock', hadamardBlock, 1, maxElements);
    const { device } = weights;
    const [out, features] = weights.shape;
    const copy = (name: 'bias' | 'smoothing', length: number) =>
      options[name] && compute(floatsOfShape(name, options[name], [length]));
    this.#options = { featureBlock, hadamardBlock };
    this.#features = features;
    this.#kept = device.keep(
      device.scope(() => {
        const floats = floatsOfShape('weights', weights, ['out', 'features']);
        const smoothing = copy('smoothing', features);
        const folded = this.#rotated(smoothing ? compute(lazy(floats).div(smoothing)) : floats);
        const blocks = splitFeatures(folded, featureBlock);
        return {
          weights: blocks.map((block) => quantizeWeights(block, weightBits, clipWeights)),
          bias: copy('bias', out),
          smoothing,
        };
      }),
    );
  }

  /** @internal */
  get tensors(): object {
    return this.#kept;
  }

  /** `x [..., tokens, features]` to f32 `[..., tokens, out]`. Layers can share one `stamp`. */
  forward(x: Tensor, stamp: Stamp): FloatTensor {
    checkArguments('forward(x, stamp)', arguments, 2);
    checkTensor('x', x);
    checkInstance('stamp', stamp, Stamp, 'a Stamp');
    const { weights, bias, smoothing } = this.#kept;
    return x.device.scope(() => {
      const floats = floatsEndingIn('x', x, [stamp.tokens, this.#features]);
      const inputs = this.#rotated(smoothing ? compute(lazy(floats).mul(smoothing)) : floats);
      const runs = stamp.quantize(inputs, this.#options.featureBlock).map((blocks) => {
        const product = multiplyBlocks(blocks.map(asMatrix), weights);
        return product.reshape(blocks[0].codes.shape.with(-1, product.shape[1]));
      });
      const y = stamp.restored(runs);
      if (bias) assign(y, lazy(y).add(bias));
      return y;
    });
  }

  dispose(): void {
    dispose(this.#kept);
  }

  #rotated(x: Tensor): Tensor {
    const block = this.#options.hadamardBlock;
    return block === undefined ? x : hadamard(x, { block });
  }
}

function asMatrix(rows: QuantizedTensor): QuantizedTensor {
  const count = rows.scales.length;
  return { ...rows, codes: rows.codes.reshape([count, rows.codes.length / count]) };
}
