import { badInput, checkOptions, sameShape } from '@lowbit/core';
import * as fused from '@lowbit/core/layer-ops';
import { checkArity, checkOneInput, checkRange, checkSizes } from '@lowbit/fqt/options';
import { checkLayer, type Initializer, Module } from '../module.ts';
import { operation } from '../tape.ts';
import { type Input, type Parameter, savedValue, type Variable } from '../variable.ts';

export interface RmsNormOptions {
  /** Added to the mean square. Default 1e-5. */
  eps?: number;
}

function epsOf({ eps = fused.defaultRmsEps }: RmsNormOptions): number {
  checkRange('eps', eps, 1e-30, 1);
  return eps;
}

/** Divides each row, along the last axis, by its root mean square, and multiplies by `weight [width]`. */
export function rmsNorm(input: Input, weight: Input, options: RmsNormOptions = {}): Variable {
  checkArity('rmsNorm', arguments.length, 3, 'the last is { eps }');
  checkOptions('rmsNorm', options, ['eps']);
  const eps = epsOf(options);
  return operation([input, weight], (x, gain) => {
    const { shape } = x;
    if (shape.length === 0 || !sameShape(gain.shape, shape.slice(-1))) {
      throw badInput(
        `a norm with weights [${gain.shape.join(', ')}] cannot take [${shape.join(', ')}]`,
      );
    }
    const { y, rstd } = fused.rmsNorm(x.value, gain.value, eps);
    const rows = savedValue(x);
    return {
      value: y,
      saved: [rows, savedValue(gain), rstd],
      activations: rows,
      backward(dy) {
        const { dx, dweight } = fused.rmsNormBackward({
          x: rows ?? x.value,
          weight: gain.value,
          rstd,
          dy,
        });
        return [dx, dweight];
      },
    };
  });
}

/** `rmsNorm` with learned weights, which start at 1. */
export class RmsNorm extends Module {
  readonly weight: Parameter;
  readonly #eps: number;

  constructor(init: Initializer, width: number, options: RmsNormOptions = {}) {
    super();
    checkLayer('RmsNorm', [arguments.length, 3], init, options, ['eps']);
    checkSizes({ width });
    this.#eps = epsOf(options);
    this.weight = init.constant([width], 1);
  }

  forward(input: Input, ...surplus: unknown[]): Variable {
    checkOneInput('forward', [input, ...surplus]);
    return rmsNorm(input, this.weight, { eps: this.#eps });
  }
}
