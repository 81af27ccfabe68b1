// Hu et al., "LoRA: Low-Rank Adaptation of Large Language Models" (2021).
import * as core from '@lowbit/core';
import { badInput, checkInteger, compute, elementCount, lazy, type Tensor } from '@lowbit/core';
import { noBackward, QuantizedLinear } from '@lowbit/fqt';
import { checkOneInput, checkRange, checkSizes } from '@lowbit/fqt/options';
import { mm, mul, reshape } from '../functions.ts';
import { checkLayer, type Initializer, Module } from '../module.ts';
import { isRecorded, operation, scoped } from '../tape.ts';
import { type Input, type Parameter, type Variable, variableOf } from '../variable.ts';
import { productPass } from './product-pass.ts';

export interface LoraOptions {
  /** Default 8, or the layer's smaller side if that is less. */
  rank?: number;
  /** The product is scaled by `alpha / rank`. Default: twice the rank. */
  alpha?: number;
}

export const loraKeys = ['rank', 'alpha'] as const;

/** The checked options of an adapter for a layer of these sizes. */
export function loraSettings(inputs: number, outputs: number, options: LoraOptions) {
  const most = Math.min(inputs, outputs);
  const { rank = Math.min(8, most) } = options;
  checkInteger(`the rank for a layer [${outputs}, ${inputs}]`, rank, 1, most);
  const { alpha = 2 * rank } = options;
  checkRange('alpha', alpha, 1e-6, 1e6);
  return { rank, scale: alpha / rank };
}

function product(input: Variable, factor: Parameter): Variable {
  if (!factor.takesVotes) return mm(input, factor, { transposeB: true });
  return operation([input, factor], (x) =>
    productPass(new QuantizedLinear(noBackward), [x.value, factor.stored], isRecorded(x, factor)),
  );
}

/** The low-rank change to a linear layer's output: `[..., inputs]` to `[..., outputs]`. */
export class Lora extends Module {
  /** `[rank, inputs]`. */
  readonly down: Parameter;
  /** `[outputs, rank]`. It starts at zero, so that the model does not change. */
  readonly up: Parameter;
  /** `alpha / rank`. @internal */
  readonly scale: number;

  constructor(init: Initializer, inputs: number, outputs: number, options: LoraOptions = {}) {
    super();
    checkLayer('Lora', [arguments.length, 4], init, options, loraKeys);
    checkSizes({ inputs, outputs });
    const { rank, scale } = loraSettings(inputs, outputs, options);
    this.down = init.normal([rank, inputs], inputs ** -0.5);
    this.up = init.constant([outputs, rank], 0);
    this.scale = scale;
  }

  forward(input: Input, ...surplus: unknown[]): Variable {
    checkOneInput('forward', [input, ...surplus]);
    const x = variableOf(input);
    const [[, inputs], [outputs]] = [this.down.shape, this.up.shape];
    if (x.shape.at(-1) !== inputs)
      throw badInput(`an adapter of ${inputs} inputs cannot take [${x.shape.join(', ')}]`);
    return scoped(x.device, () => {
      const low = product(reshape(x, [elementCount(x.shape) / inputs, inputs]), this.down);
      return reshape(product(mul(low, this.scale), this.up), x.shape.with(-1, outputs));
    });
  }

  /** f32 `weights [outputs, inputs]` with the change added. Call it inside a scope. @internal */
  addedTo(weights: Tensor): Tensor {
    const [up, down] = [this.up, this.down].map(({ stored }) => stored.masterValues());
    return compute(lazy(core.mm(up, down)).mulAdd(this.scale, weights));
  }
}
