// The loss of a language model's output head, which a recipe with a form for it can take over.
import { compute, type Device, hasLabel, lazy, reduce, type Tensor } from '@lowbit/core';
import { QuantizedHead, type Recipe } from '@lowbit/fqt';
import { checkTensor } from '@lowbit/fqt/options';
import { checkHead, labelColumn, linearCrossEntropy } from '../losses.ts';
import type { Initializer } from '../module.ts';
import { isRecorded, operation } from '../tape.ts';
import { type Input, type Parameter, type Variable, variableOf } from '../variable.ts';
import { Quantizable } from './quantizable.ts';

/** It has no weights of its own, as they may be the embedding's. */
export class OutputHead extends Quantizable<QuantizedHead> {
  /** As `linearCrossEntropy`'s, while no recipe has the head. @internal */
  chunkRows?: number;
  readonly #device: Device;
  readonly #seed: number;

  constructor(init: Initializer) {
    super();
    this.#device = init.device;
    this.#seed = init.seed;
  }

  /** A recipe without a `head` leaves it in f32. */
  useRecipe(recipe: Recipe | undefined, stream = 0): void {
    const next = recipe?.head && new QuantizedHead(recipe, { seed: this.#seed, stream });
    next?.buildFor({ device: this.#device, dtype: 'f32', shape: [1, 1] });
    this.replaceQuantized(next);
  }

  /** Only the loss is computed here. */
  forward(x: Input): Variable {
    return variableOf(x);
  }

  /** As `linearCrossEntropy`. */
  loss(input: Input, weight: Parameter, labels: Tensor): Variable {
    const layer = this.quantized;
    if (!layer) return linearCrossEntropy(input, weight, labels, { chunkRows: this.chunkRows });
    checkTensor('labels', labels);
    return operation([input, weight], (x) => {
      checkHead([x, weight]);
      const rows = labels.length;
      const column = compute(labelColumn('inputs', x.shape, labels).reshape([rows, 1]));
      const matrix = x.value.reshape([rows, weight.shape[1]]);
      const pass = layer.crossEntropy(matrix, weight.stored, column, isRecorded(x, weight));
      const count = lazy(reduce('sum', hasLabel(column)).reshape([]));
      return {
        value: lazy(reduce('sum', pass.losses).reshape([])).div(count.max(1)),
        saved: [pass.saved, count],
        count,
        backward(dy, needs) {
          const share = lazy(dy).div(count.max(1));
          const { dx, dw } = pass.backward(share, { dx: needs[0], dw: needs[1] });
          return [dx?.reshape(x.shape), dw];
        },
      };
    });
  }
}
