import {
  badInput,
  checkInteger,
  compute,
  type HostTensor,
  type RandomSource,
  uniform,
} from '@lowbit/core';
import { type Initializer, Module, type ModuleState } from '../module.ts';
import { operation } from '../tape.ts';
import { type Input, type Variable, variableOf } from '../variable.ts';

/** In training, zeroes each element with probability `rate`. The mask is drawn again, not stored. */
export class Dropout extends Module {
  #source: Required<RandomSource>;

  constructor(
    init: Initializer,
    readonly rate: number,
  ) {
    super();
    if (!(rate >= 0 && rate < 1))
      throw badInput(`dropout must be at least 0 and below 1, not ${rate}`);
    this.#source = { ...init.source(), step: 0 };
  }

  forward(input: Input): Variable {
    if (!this.training || this.rate === 0) return variableOf(input);
    const mask = uniform(this.#source)
      .less(this.rate)
      .select(0, 1 / (1 - this.rate));
    this.#source.step++;
    return operation([input], (x) => ({
      value: compute(x.lazy.mul(mask)),
      backward: (dy) => [mask.mul(dy)],
    }));
  }

  override ownState(): ModuleState {
    return { tensors: {}, counters: { ...this.#source } };
  }

  /** @internal */
  override checkOwnState({ counters }: ModuleState<HostTensor>): void {
    for (const [name, value] of Object.entries({ ...this.#source, ...counters }))
      checkInteger(`the saved ${name} of dropout`, value, 0, Number.MAX_SAFE_INTEGER);
  }

  override loadOwnState({ counters }: ModuleState<HostTensor>): void {
    this.#source = { ...this.#source, ...counters };
  }
}
