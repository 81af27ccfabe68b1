import { checkInteger, compute, type HostTensor, type RandomSource, uniform } from '@lowbit/core';
import { checkKind, checkOneInput } from '@lowbit/fqt/options';
import { checkLayer, type Initializer, Module, type ModuleState } from '../module.ts';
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
    checkLayer('Dropout', [arguments.length, 2], init);
    checkKind(
      'dropout',
      rate,
      typeof rate === 'number' && rate >= 0 && rate < 1,
      'at least 0 and below 1',
    );
    this.#source = { ...init.source(), step: 0 };
  }

  forward(given: Input, ...surplus: unknown[]): Variable {
    checkOneInput('forward', [given, ...surplus]);
    const input = variableOf(given);
    if (!this.training || this.rate === 0) return input;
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
