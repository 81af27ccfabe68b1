import type { Device } from '../device.ts';
import { badInput } from '../errors.ts';
import {
  type Instruction,
  type Operation,
  type Program,
  programLimits,
  type Source,
} from '../ops/index.ts';
import type { Tensor } from '../tensor.ts';
import type { Expression } from './expression.ts';

export function paddedFront<T>(list: readonly T[], length: number, filler: T): T[] {
  return [...new Array<T>(length - list.length).fill(filler), ...list];
}

/** Turns expressions into a program with registers, its tensors and its scalars. */
export class Compilation {
  readonly tensors: Tensor[] = [];
  readonly scalars: Record<string, number> = {};
  /** Where the program leaves the value of each root. */
  readonly results: Source[];
  readonly #instructions: Instruction[] = [];
  readonly #usesLeft = new Map<Expression, number>();
  readonly #sources = new Map<Expression, Source>();
  readonly #taken: boolean[] = [];
  #constants = 0;
  #keys = 0;

  constructor(roots: readonly Expression[]) {
    for (const root of roots) this.#countUses(root);
    this.results = roots.map((root) => this.#emit(root));
  }

  get device(): Device {
    if (this.tensors.length === 0)
      throw badInput('an expression needs a tensor, to know its device');
    return this.tensors[0].device;
  }

  /** The number of the input that reads `tensor`. */
  inputOf(tensor: Tensor): number {
    const known = this.tensors.findIndex(
      (other) =>
        other === tensor ||
        (other.storage === tensor.storage &&
          other.region.byteOffset === tensor.region.byteOffset &&
          other.dtype === tensor.dtype &&
          other.shape.join() === tensor.shape.join()),
    );
    return known >= 0 ? known : this.tensors.push(tensor) - 1;
  }

  get operands(): Record<string, Tensor> {
    return Object.fromEntries(this.tensors.map((tensor, index) => [`x${index}`, tensor]));
  }

  /**
   * The program over `shape`, with neighbouring axes merged where every input, and `reduced`, treats
   * them alike. `merged` lists the axes of `shape` that each of the program's axes stands for.
   */
  program(
    shape: readonly number[],
    reduced: readonly number[] = [],
  ): { program: Program; merged: number[][] } {
    const padded = this.tensors.map((tensor) => paddedFront(tensor.shape, shape.length, 1));
    const groups: number[][] = [];
    let previous: string | undefined;
    for (const [axis, size] of shape.entries()) {
      if (size === 1) continue;
      const pattern = [reduced.includes(axis), ...padded.map((sizes) => sizes[axis] > 1)].join();
      if (pattern === previous) groups[groups.length - 1].push(axis);
      else groups.push([axis]);
      previous = pattern;
    }
    if (groups.length > programLimits.axes) {
      throw badInput(
        `the tensors of one expression can repeat along ${programLimits.axes} runs of axes at most`,
      );
    }
    const merged = paddedFront(groups, programLimits.axes, []);
    const program = {
      shape: merged.map((axes) => axes.reduce((size, axis) => size * shape[axis], 1)),
      inputs: this.tensors.map(({ dtype }, index) => ({
        dtype,
        axes: merged.map((axes) => axes.length > 0 && padded[index][axes[0]] > 1),
      })),
      constants: this.#constants,
      instructions: this.#instructions,
    };
    return { program, merged };
  }

  #countUses(expression: Expression): void {
    const uses = this.#usesLeft.get(expression) ?? 0;
    this.#usesLeft.set(expression, uses + 1);
    if (uses > 0 || expression.term.kind !== 'operation') return;
    for (const source of expression.term.sources) this.#countUses(source);
  }

  #emit(expression: Expression): Source {
    let source = this.#sources.get(expression);
    if (!source) this.#sources.set(expression, (source = this.#emitNew(expression)));
    return source;
  }

  #emitNew({ term }: Expression): Source {
    switch (term.kind) {
      case 'tensor':
        return `x${this.inputOf(term.tensor)}`;
      case 'constant':
        this.scalars[`c${this.#constants}`] = term.value;
        return `c${this.#constants++}`;
      case 'uniform': {
        const index = this.#keys++;
        if (index > 1) throw badInput('one expression takes at most two sources of random numbers');
        this.scalars[`key${2 * index}`] = term.key.key0;
        this.scalars[`key${2 * index + 1}`] = term.key.key1;
        return this.#instruct(index === 0 ? 'uniform0' : 'uniform1', []);
      }
      case 'operation':
        return this.#instruct(term.operation, term.sources);
    }
  }

  #instruct(operation: Operation, expressions: readonly Expression[]): Source {
    const sources = expressions.map((expression) => this.#emit(expression));
    for (const [index, expression] of expressions.entries()) {
      const usesLeft = (this.#usesLeft.get(expression) ?? 0) - 1;
      this.#usesLeft.set(expression, usesLeft);
      if (usesLeft === 0 && sources[index].startsWith('r'))
        this.#taken[Number(sources[index].slice(1))] = false;
    }
    const register = this.#taken.includes(false) ? this.#taken.indexOf(false) : this.#taken.length;
    this.#taken[register] = true;
    this.#instructions.push([operation, register, ...sources]);
    return `r${register}`;
  }
}
