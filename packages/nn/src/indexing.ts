// Differentiable forms of core's functions of the same names.
import * as core from '@lowbit/core';
import { badInput, type Tensor } from '@lowbit/core';
import { checkKind, taking } from '@lowbit/fqt/options';
import { operation } from './tape.ts';
import type { Input, Variable } from './variable.ts';

/** The elements from `start` up to, but not including, `end` along one axis. */
export const slice = taking(
  'slice',
  4,
  (input: Input, axis: number, start: number, end: number): Variable =>
    operation([input], ({ value, shape, device }) => ({
      value: core.slice(value, axis, start, end),
      backward(dy) {
        const whole = device.zeros(shape);
        core.paste(whole, dy, axis, start);
        return [whole];
      },
    })),
);

/** Joins parts that differ only along `axis`. */
export const concat = taking('concat', 2, (inputs: readonly Input[], axis: number): Variable => {
  checkKind('the parts to join', inputs, Array.isArray(inputs), 'a list');
  if (inputs.length === 0) throw badInput('there is nothing to join');
  return operation(inputs, (...parts) => ({
    value: core.concat(
      parts.map(({ value }) => value),
      axis,
    ),
    backward(dy, needs) {
      let end = 0;
      return parts.map((part, index) => {
        const start = end;
        end += part.shape[core.axisOf(part, axis)];
        return needs[index] ? core.slice(dy, axis, start, end) : undefined;
      });
    },
  }));
});

/** Picks along one axis by the flattened i32 `indices`. An index out of range gives zeros. */
export const gather = taking(
  'gather',
  3,
  (input: Input, indices: Tensor, axis: number = 0): Variable =>
    operation([input], (x) => ({
      value: core.gather(x.value, indices, axis),
      saved: indices,
      backward: (dy) => [core.scatterAdd(dy, indices, x.shape[core.axisOf(x, axis)], axis)],
    })),
);
