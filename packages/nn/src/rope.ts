import { Rope } from '@lowbit/attention';
import { badInput, checkInteger, maxElements } from '@lowbit/core';
import { checkKind, taking } from '@lowbit/fqt/options';
import { operation } from './tape.ts';
import type { Input, Variable } from './variable.ts';

/** The rotary position embedding of `[..., tokens, dim]`, whose first token is at `start`. */
export const applyRope = taking(
  'applyRope',
  3,
  (input: Input, rope: Rope, start: number = 0): Variable => {
    checkKind('rope', rope, rope instanceof Rope, 'a Rope from lowbit/attention');
    checkInteger('start', start, 0, maxElements);
    return operation([input], ({ value, shape }) => {
      if (shape.length < 2)
        throw badInput(`a rope takes [..., tokens, dim], not [${shape.join(', ')}]`);
      return {
        value: rope.rotate(value, start),
        // A rotation's transpose is its inverse.
        backward: (dy) => [rope.rotate(dy, start, { inverse: true })],
      };
    });
  },
);
