import type { Tensor } from '../tensor.ts';
import { checkSizes, reads, writes } from './contract.ts';
import type { FusedContract, Toolkit } from './fused.ts';

/** `y = silu(x) * up`, in f32, where `x` is the gate's projection and `silu(x) = x sigmoid(x)`. */
export interface SwigluSpec {
  readonly op: 'swiglu';
  readonly length: number;
}

/** The gradients `dx` and `dup`, from `dy` and the forward pass's `x` and `up`. */
export interface SwigluBackwardSpec {
  readonly op: 'swiglu-backward';
  readonly length: number;
}

/** It takes no exponential of a positive number, which could overflow. */
function sigmoid(x: Tensor, lazy: Toolkit['lazy']) {
  const small = lazy(x).abs().mul(-1).exp();
  return lazy(x).less(0).select(small, 1).div(small.add(1));
}

export const swigluContract: FusedContract<SwigluSpec> = {
  operands({ length }) {
    checkSizes({ length });
    return { x: reads('f32', length), up: reads('f32', length), y: writes('f32', length) };
  },
  decompose(_spec, { x, up, y }, _scalars, { assign, lazy }) {
    assign(y, sigmoid(x, lazy).mul(x).mul(up));
  },
};

export const swigluBackwardContract: FusedContract<SwigluBackwardSpec> = {
  operands({ length }) {
    checkSizes({ length });
    const [input, output] = [reads('f32', length), writes('f32', length)];
    return { x: input, up: input, dy: input, dx: output, dup: output };
  },
  decompose(_spec, { x, up, dy, dx, dup }, _scalars, { computeAll, lazy }) {
    const share = sigmoid(x, lazy);
    const silu = share.mul(x);
    const slope = silu.mulAdd(lazy(1).sub(share), share);
    computeAll([
      [slope.mul(up).mul(dy), dx],
      [silu.mul(dy), dup],
    ]);
  },
};
