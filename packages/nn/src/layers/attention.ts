import type { AttentionOptions } from '@lowbit/attention';
import { badInput, checkOptions, isRecord } from '@lowbit/core';
import { checkArity, checkOneInput } from '@lowbit/fqt/options';
import { reshape } from '../functions.ts';
import type { Initializer } from '../module.ts';
import { scoped } from '../tape.ts';
import { type Input, type Variable, variableOf } from '../variable.ts';
import { AttentionLayer, type AttentionLayerOptions } from './attention-layer.ts';
import { Linear } from './products.ts';

type Padding = Pick<AttentionOptions, 'keyLengths'>;

/** Multi-head attention without parameters, for a model that has its own projections. */
export class Attention extends AttentionLayer {
  /** `width` is that of the queries: `heads` times the size of a head. */
  constructor(init: Initializer, width: number, options: AttentionLayerOptions = {}) {
    super(['Attention', arguments.length], init, width, options);
  }

  /** Each is `[batch, tokens, its heads * the size of a head]`. The result has the shape of `q`. */
  forward(q: Input, k: Input = q, v: Input = k, options: Padding = {}): Variable {
    checkArity('forward', arguments.length, 4, 'the last is { keyLengths }');
    checkOptions('forward', options, ['keyLengths']);
    const inputs = [q, k, v].map(variableOf);
    return scoped(q.device, () => this.attend(inputs, options.keyLengths));
  }
}

/** Multi-head attention of `[batch, tokens, width]` to itself. */
export class SelfAttention extends AttentionLayer {
  readonly query: Linear;
  readonly key: Linear;
  readonly value: Linear;
  readonly output: Linear;

  constructor(init: Initializer, width: number, options: AttentionLayerOptions = {}) {
    super(['SelfAttention', arguments.length], init, width, options);
    const projection = (outputs: number) => new Linear(init, width, outputs, { bias: false });
    this.query = projection(width);
    this.key = projection(this.kvWidth);
    this.value = projection(this.kvWidth);
    this.output = projection(width);
  }

  forward(given: Input, options?: Padding): Variable;
  forward(given: Input, ...rest: unknown[]): Variable {
    const isPlain = isRecord(rest[0]) && !('shape' in rest[0]);
    const options = (isPlain || rest[0] === undefined ? rest.shift() : undefined) as
      Padding | undefined;
    checkOneInput(
      'forward',
      [given, ...rest],
      'SelfAttention has no mask but { keyLengths }, and no keys but its input',
    );
    checkOptions('forward', options, ['keyLengths']);
    const x = variableOf(given);
    if (x.shape.length !== 3) {
      throw badInput(`attention takes [batch, tokens, width], not [${x.shape.join(', ')}]`);
    }
    return scoped(x.device, () => {
      // Computed here, a lazy input is shared by the three projections.
      const input = reshape(x, x.shape);
      const mixed = scoped(x.device, () => {
        const inputs = [this.query, this.key, this.value].map((layer) => layer.forward(input));
        return this.attend(inputs, options?.keyLengths);
      });
      return this.output.forward(mixed);
    });
  }
}
