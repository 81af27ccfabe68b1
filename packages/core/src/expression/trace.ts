import type { Device } from '../device.ts';
import type { DType } from '../dtype.ts';
import { badInput } from '../errors.ts';
import { type Operation, programLimits } from '../ops/index.ts';
import { sameShape } from '../shape.ts';
import type { Tensor } from '../tensor.ts';
import type { Expression } from './expression.ts';

/** An input or constant and its number, or an operation and the earlier steps that it takes. */
export type Step = readonly [kind: 'x' | 'c' | Operation, ...numbers: number[]];

/** All that decides a program, as plain data. Calls that differ only in their values share one. */
export type Formula = readonly [
  steps: readonly Step[],
  inputs: readonly (readonly [dtype: DType, shape: readonly number[]])[],
];

const names = (prefix: string, length: number) => Array.from({ length }, (_, i) => prefix + i);
const inputNames = names('x', programLimits.tensors);
const constantNames = names('c', programLimits.constants);
export const outputNames = names('y', programLimits.outputs);

export function tooLarge(limit: number, what: string): Error {
  return badInput(
    `one kernel has at most ${limit} ${what}: compute a part of the expression first`,
  );
}

function isSameView(a: Tensor, b: Tensor): boolean {
  return (
    a.storage === b.storage &&
    a.region.byteOffset === b.region.byteOffset &&
    a.dtype === b.dtype &&
    sameShape(a.shape, b.shape)
  );
}

/** Parts expressions into a formula, and the tensors and scalars of this one call. */
export class Trace {
  readonly operands: Record<string, Tensor> = {};
  readonly scalars: Record<string, number> = {};
  readonly #tensors: Tensor[] = [];
  readonly #steps: Step[] = [];
  /** The expression behind each step. */
  readonly #traced: Expression[] = [];
  #operations = 0;
  #constants = 0;
  #keys = 0;

  get formula(): Formula {
    return [this.#steps, this.#tensors.map(({ dtype, shape }) => [dtype, shape])];
  }

  get device(): Device {
    if (this.#tensors.length === 0)
      throw badInput('an expression needs a tensor, to know its device');
    return this.#tensors[0].device;
  }

  /** The number of the step that gives the value of `expression`. */
  stepOf(expression: Expression): number {
    const known = this.#traced.indexOf(expression);
    if (known >= 0) return known;
    this.#steps.push(this.#newStep(expression));
    return this.#traced.push(expression) - 1;
  }

  /** The number of the input that reads `tensor`. */
  inputOf(tensor: Tensor): number {
    const known = this.#tensors.findIndex((other) => isSameView(other, tensor));
    if (known >= 0) return known;
    if (this.#tensors.length === inputNames.length) throw tooLarge(inputNames.length, 'tensors');
    this.operands[inputNames[this.#tensors.length]] = tensor;
    return this.#tensors.push(tensor) - 1;
  }

  #newStep({ term }: Expression): Step {
    if (term.kind === 'tensor') return ['x', this.inputOf(term.tensor)];
    if (term.kind === 'constant') {
      if (this.#constants === constantNames.length) throw tooLarge(constantNames.length, 'numbers');
      this.scalars[constantNames[this.#constants]] = term.value;
      return ['c', this.#constants++];
    }
    if (++this.#operations > programLimits.instructions) {
      throw tooLarge(programLimits.instructions, 'operations');
    }
    if (term.kind === 'operation') {
      const step: [Operation, ...number[]] = [term.operation];
      for (const source of term.sources) step.push(this.stepOf(source));
      return step;
    }
    const { key0, key1 } = term.key;
    if (++this.#keys > 2) throw tooLarge(2, 'sources of random numbers');
    Object.assign(this.scalars, this.#keys === 1 ? { key0, key1 } : { key2: key0, key3: key1 });
    return [this.#keys === 1 ? 'uniform0' : 'uniform1'];
  }
}
