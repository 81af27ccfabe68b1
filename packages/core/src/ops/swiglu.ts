import { silu, siluWithSlope } from '../activations.ts';
import { checkSizes, reads, writes } from './contract.ts';
import type { FusedContract } from './fused.ts';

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

export const swigluContract: FusedContract<SwigluSpec> = {
  operands({ length }) {
    checkSizes({ length });
    return { x: reads('f32', length), up: reads('f32', length), y: writes('f32', length) };
  },
  decompose(_spec, { x, up, y }, _scalars, { assign }) {
    assign(y, silu(x).mul(up));
  },
};

export const swigluBackwardContract: FusedContract<SwigluBackwardSpec> = {
  operands({ length }) {
    checkSizes({ length });
    const [input, output] = [reads('f32', length), writes('f32', length)];
    return { x: input, up: input, dy: input, dx: output, dup: output };
  },
  decompose(_spec, { x, up, dy, dx, dup }, _scalars, { computeAll }) {
    const { value, slope } = siluWithSlope(x);
    computeAll([
      [slope.mul(up).mul(dy), dx],
      [value.mul(dy), dup],
    ]);
  },
};
