import { compute, type RandomSource, type Tensor } from '@lowbit/core';

/** A way to store a moment between steps. Both methods run inside a scope, and give new tensors. */
export interface Codec {
  /** Saved with the state, which another codec then refuses. */
  readonly name: string;
  encode(values: Tensor, random: RandomSource): Record<string, Tensor>;
  decode(parts: Record<string, Tensor>, shape: readonly number[]): Tensor;
}

export const floatCodec: Codec = {
  name: 'f32',
  encode: (values) => ({ values: compute(values) }),
  decode: ({ values }) => compute(values),
};
