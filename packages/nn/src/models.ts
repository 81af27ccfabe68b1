// The small models of `lowbit train`.
import { badInput } from '@lowbit/core';
import { checkOneInput } from '@lowbit/fqt/options';
import { add, flatten, gelu, relu } from './functions.ts';
import { SelfAttention } from './layers/attention.ts';
import { Dropout } from './layers/dropout.ts';
import { Embedding } from './layers/embedding.ts';
import { BatchNorm, LayerNorm } from './layers/norms.ts';
import { Conv2d, Linear } from './layers/products.ts';
import { type Initializer, type Layer, Module, Sequential } from './module.ts';
import type { Input, Parameter, Variable } from './variable.ts';

export interface MlpShape {
  inputs: number;
  classes: number;
  width: number;
  /** The number of hidden layers. */
  depth: number;
  dropout?: number;
}

export function mlp(
  init: Initializer,
  { inputs, classes, width, depth, dropout = 0 }: MlpShape,
): Sequential {
  const hidden = Array.from({ length: depth }, (_, index): Layer[] => [
    new Linear(init, index === 0 ? inputs : width, width),
    relu,
    ...(dropout > 0 ? [new Dropout(init, dropout)] : []),
  ]);
  return new Sequential(...hidden.flat(), new Linear(init, width, classes));
}

export interface CnnShape {
  image: readonly [height: number, width: number, channels: number];
  classes: number;
  /** The channels of the first convolution. The second has twice as many. */
  width: number;
  dropout?: number;
  /** Leaves out the ReLU before each inner layer, for recipes that take the sign of their input. */
  binary?: boolean;
}

/** Two convolutions that each halve the image, and a hidden linear layer; each with a batch norm. */
export function cnn(
  init: Initializer,
  { image, classes, width, dropout = 0, binary = false }: CnnShape,
): Sequential {
  const halving = { stride: 2, bias: false };
  const inner = binary ? [] : [relu];
  const features = Math.ceil(image[0] / 4) * Math.ceil(image[1] / 4) * 2 * width;
  return new Sequential(
    new Conv2d(init, image[2], width, { ...halving, window: 5, padding: 2 }),
    new BatchNorm(init, width),
    ...inner,
    new Conv2d(init, width, 2 * width, { ...halving, window: 3, padding: 1 }),
    new BatchNorm(init, 2 * width),
    ...inner,
    flatten,
    new Linear(init, features, 128, { bias: false }),
    new BatchNorm(init, 128),
    relu,
    ...(dropout > 0 ? [new Dropout(init, dropout)] : []),
    new Linear(init, 128, classes),
  );
}

/** `x` plus what some layers make of it. */
export class Residual extends Sequential {
  override forward(x: Input, ...surplus: unknown[]): Variable {
    checkOneInput('forward', [x, ...surplus]);
    return add(x, super.forward(x));
  }
}

export interface GptShape {
  vocabulary: number;
  /** The tokens in each sequence. */
  context: number;
  width: number;
  /** The number of blocks. */
  depth: number;
  heads: number;
  dropout?: number;
}

/** A transformer that gives, for i32 tokens `[batch, context]`, the logits of each next token. */
export class Gpt extends Module {
  readonly tokens: Embedding;
  readonly positions: Parameter;
  readonly blocks: Sequential;
  readonly head: Sequential;

  constructor(
    init: Initializer,
    { vocabulary, context, width, depth, heads, dropout = 0 }: GptShape,
  ) {
    super();
    const std = 0.2;
    const branch = (...layers: Layer[]) =>
      new Residual(
        new LayerNorm(init, width),
        ...layers,
        ...(dropout > 0 ? [new Dropout(init, dropout)] : []),
      );
    this.tokens = new Embedding(init, vocabulary, width, { deviation: std });
    this.positions = init.normal([context, width], std, { embedding: true });
    const blocks = Array.from({ length: depth }, () => [
      branch(new SelfAttention(init, width, { heads, causal: true })),
      branch(
        new Linear(init, width, 4 * width),
        gelu,
        new Linear(init, 4 * width, width, { deviation: 0.02 }),
      ),
    ]);
    this.blocks = new Sequential(...blocks.flat());
    this.head = new Sequential(
      new LayerNorm(init, width),
      new Linear(init, width, vocabulary, { deviation: 0.02 }),
    );
  }

  forward(tokens: Input): Variable {
    const [context] = this.positions.shape;
    if (tokens.shape.length !== 2 || tokens.shape[1] !== context) {
      throw badInput(`the tokens must be [batch, ${context}], not [${tokens.shape.join(', ')}]`);
    }
    return this.head.forward(this.blocks.forward(add(this.tokens.forward(tokens), this.positions)));
  }
}
