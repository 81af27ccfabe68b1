// Kernels in which every element along one axis depends on the others.
import { badInput } from '../errors.ts';
import { checkSizes, type Contract, reads, writes } from './contract.ts';

/** f32 `x` and `y` as `[outer, length, inner]`. The kernel works along `length`. */
export interface AlongAxis {
  readonly outer: number;
  readonly length: number;
  readonly inner: number;
}

/** Running sums that include the element itself, in an order that the shape alone fixes. */
export interface CumsumSpec extends AlongAxis {
  readonly op: 'cumsum';
}

/** The orthonormal Walsh-Hadamard transform in natural order. `length` is a power of two. */
export interface HadamardSpec extends AlongAxis {
  readonly op: 'hadamard';
}

/**
 * The i32 `indices` that put f32 `x` in descending order. Equal values, 0 and -0 among them, keep
 * their order, and NaN comes first.
 */
export interface SortSpec {
  readonly op: 'sort';
  readonly length: number;
}

function sameShape({ outer, length, inner }: AlongAxis) {
  checkSizes({ outer, length, inner });
  return { x: reads('f32', outer * length * inner), y: writes('f32', outer * length * inner) };
}

export const cumsumContract: Contract<CumsumSpec> = { operands: sameShape };

export const hadamardContract: Contract<HadamardSpec> = {
  operands(spec) {
    const operands = sameShape(spec);
    if (!Number.isInteger(Math.log2(spec.length))) {
      throw badInput(`a Hadamard transform needs a power of two, not a length of ${spec.length}`);
    }
    return operands;
  },
};

export const sortContract: Contract<SortSpec> = {
  operands({ length }) {
    checkSizes({ length });
    return { x: reads('f32', length), indices: writes('i32', length) };
  },
};
