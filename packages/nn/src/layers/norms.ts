import {
  assign,
  badInput,
  compute,
  computeAll,
  elementCount,
  type Expression,
  type HostTensor,
  lazy,
  reduce,
  reduceAll,
  type Tensor,
} from '@lowbit/core';
import { checkOneInput, checkRange, checkSizes } from '@lowbit/fqt/options';
import { checkLayer, type Initializer, Module, type ModuleState } from '../module.ts';
import { operation } from '../tape.ts';
import { type Input, type Parameter, type Variable, variableOf } from '../variable.ts';

const epsilon = 1e-5;

/** Two passes, so that a large mean does not swamp the variance. */
function momentsOf(x: Expression, axes: readonly number[], count: number) {
  const mean = compute(lazy(reduce('sum', x, axes)).mul(1 / count));
  const variance = lazy(reduce('sum', x.sub(mean).square(), axes)).mul(1 / count);
  return { mean, variance };
}

const inverseStd = (variance: Expression, eps = epsilon) =>
  compute(lazy(1).div(variance.add(eps).sqrt()));

/** A normalization with a learned scale and shift for each element of the last axis. */
export abstract class Norm extends Module {
  readonly weight: Parameter;
  readonly bias: Parameter;

  constructor(init: Initializer, width: number) {
    super();
    checkSizes({ width });
    this.weight = init.constant([width], 1);
    this.bias = init.constant([width], 0);
  }

  protected checkWidth(input: Input): number {
    const { shape } = variableOf(input);
    const [width] = this.weight.shape;
    if (shape.at(-1) === width) return width;
    throw badInput(`a norm of width ${width} cannot take [${shape.join(', ')}]`);
  }
}

/** Normalizes each row along the last axis. */
export class LayerNorm extends Norm {
  readonly #eps: number;

  /** `eps` is added to the variance. Default 1e-5. */
  constructor(init: Initializer, width: number, options: { eps?: number } = {}) {
    checkLayer('LayerNorm', [arguments.length, 3], init, options, ['eps']);
    const { eps = epsilon } = options;
    checkRange('eps', eps, 1e-30, 1);
    super(init, width);
    this.#eps = eps;
  }

  forward(input: Input, ...surplus: unknown[]): Variable {
    checkOneInput('forward', [input, ...surplus]);
    const width = this.checkWidth(input);
    return operation([input, this.weight, this.bias], ({ lazy: x }, weight, bias) => {
      const { mean, variance } = momentsOf(x, [-1], width);
      const inverse = inverseStd(variance, this.#eps);
      const normal = lazy(compute(x.sub(mean).mul(inverse)));
      return {
        value: normal.mulAdd(weight.lazy, bias.lazy),
        saved: [normal, inverse],
        activations: normal,
        backward(dy) {
          const scaled = weight.lazy.mul(dy);
          const [sum, along] = reduceAll(
            [
              ['sum', scaled],
              ['sum', scaled.mul(normal)],
            ],
            [-1],
          );
          const dx = normal.mulAdd(along, sum).mulAdd(-1 / width, scaled);
          return [dx.mul(inverse), normal.mul(dy), dy];
        },
      };
    });
  }
}

/** Normalizes each channel, the last axis, over all other axes. Evaluation uses running averages. */
export class BatchNorm extends Norm {
  readonly mean: Tensor;
  readonly variance: Tensor;
  readonly #momentum: number;

  constructor(init: Initializer, channels: number, options: { momentum?: number } = {}) {
    checkLayer('BatchNorm', [arguments.length, 3], init, options, ['momentum']);
    const { momentum = 0.1 } = options;
    checkRange('momentum', momentum, 0, 1);
    super(init, channels);
    const { device } = init;
    this.#momentum = momentum;
    this.mean = device.keep(device.zeros([channels]));
    this.variance = device.keep(device.tensor(new Float32Array(channels).fill(1)));
  }

  forward(input: Input, ...surplus: unknown[]): Variable {
    checkOneInput('forward', [input, ...surplus]);
    const width = this.checkWidth(input);
    const count = elementCount(input.shape) / width;
    const axes = [...input.shape.keys()].slice(0, -1);
    const { training } = this;
    if (training && count < 2) throw badInput('batch normalization trains on two or more samples');
    return operation([input, this.weight, this.bias], ({ value: x }, weight, bias) => {
      const { mean, variance } = training
        ? momentsOf(lazy(x), axes, count)
        : { mean: this.mean, variance: lazy(this.variance) };
      if (training) this.#track(mean, compute(variance.mul(count / (count - 1))));
      const inverse = inverseStd(variance);
      const gain = compute(weight.lazy.mul(inverse));
      const centered = lazy(x).sub(mean);
      return {
        value: lazy(x).mulAdd(gain, compute(bias.lazy.sub(lazy(gain).mul(mean)))),
        saved: [centered, inverse, gain],
        backward(dy) {
          const [sum, along] = reduceAll(
            [
              ['sum', dy],
              ['sum', centered.mul(dy)],
            ],
            axes,
          );
          const dWeight = lazy(along).mul(inverse);
          if (!training) return [lazy(dy).mul(gain), dWeight, sum];
          const share = lazy(gain).mul(-1 / count);
          const [slope, shift] = computeAll([
            [dWeight.mul(inverse).mul(share), 'f32'],
            [share.mul(sum), 'f32'],
          ]);
          return [lazy(dy).mulAdd(gain, centered.mulAdd(slope, shift)), dWeight, sum];
        },
      };
    });
  }

  override ownState(): ModuleState {
    return { tensors: { mean: this.mean, variance: this.variance }, counters: {} };
  }

  override loadOwnState({ tensors }: ModuleState<HostTensor>): void {
    this.mean.writeBytes(tensors.mean.bytes);
    this.variance.writeBytes(tensors.variance.bytes);
  }

  #track(mean: Tensor, variance: Tensor): void {
    for (const [running, batch] of [
      [this.mean, mean],
      [this.variance, variance],
    ]) {
      assign(
        running,
        lazy(batch.reshape(running.shape)).sub(running).mulAdd(this.#momentum, running),
      );
    }
  }
}
