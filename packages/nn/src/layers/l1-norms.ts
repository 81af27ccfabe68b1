// Normalization by the mean absolute deviation, from the ShiftQuant paper.
import {
  assign,
  badInput,
  dispose,
  elementCount,
  type HostTensor,
  lazy,
  type Tensor,
} from '@lowbit/core';
import { checkFlags, checkOneInput, checkRange } from '@lowbit/fqt/options';
import {
  l1Normalize,
  l1NormalizeBy,
  l1NormGradients,
  type L1Statistics,
} from '@lowbit/fqt/shiftquant/l1-norm';
import { checkLayer, type Initializer, type ModuleState } from '../module.ts';
import { isRecorded, operation } from '../tape.ts';
import type { Input, Variable } from '../variable.ts';
import { Norm } from './norms.ts';

export interface L1NormOptions {
  /** 8-bit inputs and parameters, and whole-number statistics. Default true. */
  quantized?: boolean;
}

const epsilon = 1e-5;

abstract class L1Norm extends Norm {
  protected abstract readonly axis: 0 | 1;
  /** Batch norm's running statistics. */
  protected readonly running?: L1Statistics;
  readonly #quantized: boolean;

  constructor(init: Initializer, width: number, { quantized = true }: L1NormOptions) {
    checkFlags({ quantized });
    super(init, width);
    this.#quantized = quantized;
  }

  protected track?(statistics: L1Statistics): void;

  forward(input: Input, ...surplus: unknown[]): Variable {
    checkOneInput('forward', [input, ...surplus]);
    const width = this.checkWidth(input);
    const matrixShape = [elementCount(input.shape) / width, width];
    const options = { axis: this.axis, quantized: this.#quantized, epsilon };
    return operation([input, this.weight, this.bias], (x, weight, bias) => {
      const [rows, parameters] = [
        x.value.reshape(matrixShape),
        { gain: weight.value, bias: bias.value },
      ];
      if (this.running && !this.training) {
        if (isRecorded(x, weight, bias))
          throw badInput('L1BatchNorm has gradients only while training');
        const value = l1NormalizeBy(rows, parameters, this.running, options).reshape(input.shape);
        return { value, backward: () => [] };
      }
      const { y, saved, statistics } = l1Normalize(rows, parameters, options);
      this.track?.(statistics);
      return {
        value: y.reshape(input.shape),
        saved: Object.values(saved) as Tensor[],
        backward(dy) {
          const gradients = l1NormGradients(dy.reshape(matrixShape), saved, options);
          return [gradients.dx.reshape(input.shape), gradients.gain, gradients.bias];
        },
      };
    });
  }
}

/** Normalizes each row along the last axis. Gaussian input comes out with a std of 1.25. */
export class L1LayerNorm extends L1Norm {
  protected readonly axis = 1;

  constructor(init: Initializer, width: number, options: L1NormOptions = {}) {
    checkLayer('L1LayerNorm', [arguments.length, 3], init, options, ['quantized']);
    super(init, width, options);
  }
}

/** Normalizes each channel, the last axis, over all other axes. Evaluation uses running averages. */
export class L1BatchNorm extends L1Norm {
  protected readonly axis = 0;
  protected override readonly running: L1Statistics;
  readonly #momentum: number;

  constructor(
    init: Initializer,
    channels: number,
    options: L1NormOptions & { momentum?: number } = {},
  ) {
    checkLayer('L1BatchNorm', [arguments.length, 3], init, options, ['quantized', 'momentum']);
    const { momentum = 0.1 } = options;
    checkRange('momentum', momentum, 0, 1);
    super(init, channels, options);
    const { device } = init;
    this.#momentum = momentum;
    const deviation = device.tensor(new Float32Array(channels).fill(1), [1, channels]);
    this.running = device.keep({ mean: device.zeros([1, channels]), deviation });
  }

  override dispose(): void {
    dispose(this.running);
    super.dispose();
  }

  override ownState(): ModuleState {
    return { tensors: { ...this.running }, counters: {} };
  }

  override loadOwnState({ tensors }: ModuleState<HostTensor>): void {
    for (const name of ['mean', 'deviation'] as const)
      this.running[name].writeBytes(tensors[name].bytes);
  }

  protected override track(batch: L1Statistics): void {
    for (const name of ['mean', 'deviation'] as const) {
      const running = this.running[name];
      assign(running, lazy(batch[name]).sub(running).mulAdd(this.#momentum, running));
    }
  }
}
