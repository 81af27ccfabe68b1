// What the public functions refuse.
import {
  badInput,
  checkInstance,
  checkInteger,
  checkNumbers,
  describeArgument,
  isRecord,
  type QuantizedTensor,
  Tensor,
} from '@lowbit/core';
import { Initializer, type Input } from '@lowbit/nn';
import { variableOf } from '@lowbit/nn/variable';

export const checkInitializer = (init: Initializer) =>
  checkInstance('the first argument', init, Initializer, 'an Initializer');

export function checkCodes(name: string, value: QuantizedTensor): void {
  if (isRecord(value) && isRecord(value.scheme) && value.codes instanceof Tensor) return;
  throw badInput(`${name} must be what quantize gives, not ${describeArgument(value)}`);
}

/** `[rows, any]`. */
export function checkRows(name: string, input: Input, rows: number, each: string): void {
  const { shape } = variableOf(input);
  if (shape.length === 2 && shape[0] === rows) return;
  throw badInput(
    `${name} must be a matrix with a row for each of ${rows} ${each}, not [${shape.join(', ')}]`,
  );
}

/** A copy of any list of node numbers, as the kernels take them. */
export function nodeList(name: string, ids: ArrayLike<number>, nodes: number): Int32Array {
  checkNumbers(name, ids);
  for (let i = 0; i < ids.length; i++) checkInteger('a node', ids[i], 0, nodes - 1);
  return Int32Array.from(ids);
}
