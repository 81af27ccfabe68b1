import { EmbeddingQuantizer, type LsqOptions } from '@lowbit/fqt';
import { checkOneInput, checkSizes } from '@lowbit/fqt/options';
import { checkLayer, type Initializer } from '../module.ts';
import { RowGradient } from '../row-gradient.ts';
import { isRecorded, operation } from '../tape.ts';
import type { Input, Parameter, Variable } from '../variable.ts';
import { Quantizable } from './quantizable.ts';

/** Looks up i32 indices `[...]` in a table, and gives `[..., width]`. One out of range gives zeros. */
export class Embedding extends Quantizable<EmbeddingQuantizer> {
  readonly weight: Parameter;

  constructor(
    init: Initializer,
    count: number,
    width: number,
    options: { deviation?: number } = {},
  ) {
    super();
    checkLayer('Embedding', [arguments.length, 4], init, options, ['deviation']);
    checkSizes({ count, width });
    const { deviation: std = 1 } = options;
    this.weight = init.normal([count, width], std, { embedding: true });
  }

  /** Has the rows rounded to 4 bits with a learned step, or with `undefined` left in f32. */
  useLsq(options: LsqOptions | undefined): void {
    this.replaceQuantized(options && new EmbeddingQuantizer(this.weight.device, options));
  }

  forward(input: Input, ...surplus: unknown[]): Variable {
    checkOneInput('forward', [input, ...surplus]);
    const [count, width] = this.weight.shape;
    return operation([this.weight, input], (table, { value: indices }) => {
      const rows = this.weight.stored.rows(indices).reshape([...indices.shape, width]);
      const pass = this.quantized?.forward(rows, { training: isRecorded(table) });
      return {
        value: pass?.y ?? rows,
        saved: [indices, pass?.saved],
        backward: (dy) => [
          new RowGradient(
            (pass?.backward(dy) ?? dy).reshape([indices.length, width]),
            indices,
            count,
          ),
        ],
      };
    });
  }
}
