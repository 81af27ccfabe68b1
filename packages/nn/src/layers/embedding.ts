import { gather, scatterAdd } from '@lowbit/core';
import { type Initializer, Module } from '../module.ts';
import { operation } from '../tape.ts';
import type { Input, Parameter, Variable } from '../variable.ts';

/** Looks up i32 indices `[...]` in a table, and gives `[..., width]`. One out of range gives zeros. */
export class Embedding extends Module {
  readonly weight: Parameter;

  constructor(init: Initializer, count: number, width: number, { deviation = 1 } = {}) {
    super();
    this.weight = init.normal([count, width], deviation, { embedding: true });
  }

  forward(input: Input): Variable {
    const [count, width] = this.weight.shape;
    return operation([this.weight, input], (table, { value: indices }) => ({
      value: gather(table.value, indices).reshape([...indices.shape, width]),
      saved: indices,
      backward: (dy) => [scatterAdd(dy.reshape([indices.length, width]), indices, count)],
    }));
  }
}
