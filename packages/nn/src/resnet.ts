// He et al., "Deep Residual Learning for Image Recognition" (2016): the networks for CIFAR.
import { badInput } from '@lowbit/core';
import { checkOneInput } from '@lowbit/fqt/options';
import { add, mean, relu } from './functions.ts';
import { concat } from './indexing.ts';
import { BatchNorm } from './layers/norms.ts';
import { averagePool2d } from './layers/pooling.ts';
import { Conv2d, Linear } from './layers/products.ts';
import { type Initializer, type Layer, Module, Sequential } from './module.ts';
import type { Input, Variable } from './variable.ts';

export interface ResNetShape {
  /** Of the images. */
  channels: number;
  classes: number;
  /** The number of layers with weights: 6n + 2, for n blocks in each of the three stages. */
  depth: number;
  /** The channels of the first stage. Each later one has twice as many, at half the size. */
  width: number;
  /** Of the first convolution, whose kernel is `2 * stride + 1` wide. */
  stride: number;
  /** Makes the normalization that follows each convolution. Default: `BatchNorm`. */
  norm?: (channels: number) => Module;
  /** Leaves out the ReLU before each inner layer, for recipes that take the sign of their input. */
  binary?: boolean;
}

/** A block that halves the image has a shortcut without weights: every other pixel, and zeros. */
class BasicBlock extends Module {
  readonly #halves: boolean;

  constructor(
    readonly branch: Sequential,
    halves: boolean,
  ) {
    super();
    this.#halves = halves;
  }

  forward(x: Input, ...surplus: unknown[]): Variable {
    checkOneInput('forward', [x, ...surplus]);
    const change = this.branch.forward(x);
    if (!this.#halves) return add(x, change);
    const sampled = averagePool2d(x, { window: 1, stride: 2 });
    return add(concat([sampled, sampled.device.zeros(sampled.shape)], 3), change);
  }
}

/** From images `[batch, height, width, channels]` to logits `[batch, classes]`. */
export function resnet(init: Initializer, shape: ResNetShape): Sequential {
  const { channels, classes, depth, width, stride, binary = false } = shape;
  const { norm = (size) => new BatchNorm(init, size) } = shape;
  const blocks = (depth - 2) / 6;
  if (!Number.isInteger(blocks) || blocks < 1)
    throw badInput(`depth must be 6n + 2, such as 8, 14, 20, 32 or 56, not ${depth}`);
  const inner = binary ? [] : [relu];
  const normed = (inputs: number, outputs: number, stride: number, padding = 1) => {
    const window = 2 * padding + 1;
    const deviation = Math.sqrt(2 / (window ** 2 * inputs));
    const options = { window, stride, padding, deviation, bias: false };
    return [new Conv2d(init, inputs, outputs, options), norm(outputs)];
  };
  const layers: Layer[] = normed(channels, width, stride, stride);
  for (let index = 0; index < 3 * blocks; index++) {
    const outputs = width * 2 ** Math.floor(index / blocks);
    const halves = index > 0 && index % blocks === 0;
    const first = halves ? normed(outputs / 2, outputs, 2) : normed(outputs, outputs, 1);
    const branch = new Sequential(...first, ...inner, ...normed(outputs, outputs, 1));
    layers.push(...inner, new BasicBlock(branch, halves));
  }
  const globalAverage = (x: Input) => mean(x, [1, 2]);
  return new Sequential(...layers, relu, globalAverage, new Linear(init, 4 * width, classes));
}
