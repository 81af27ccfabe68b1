// Turns a program into the words that the interpreter in program.cu reads.
import { type MapSpec, type Operation, type ReduceSpec, type Source } from '@lowbit/core';

/** In the order of the kernels' `Operation`. */
const opcodes: Record<Operation, number> = {
  add: 0,
  sub: 1,
  mul: 2,
  div: 3,
  mulAdd: 4,
  min: 5,
  max: 6,
  clamp: 7,
  abs: 8,
  sign: 9,
  sqrt: 10,
  exp: 11,
  log: 12,
  tanh: 13,
  floor: 14,
  round: 15,
  less: 16,
  lessEqual: 17,
  equal: 18,
  select: 19,
  uniform0: 20,
  uniform1: 21,
};

const [noTarget, firstConstant, previousResult] = [15, 16, 32];

export interface Bytecode {
  code: number[];
  outputSources: number[];
  /** How many slots of shared memory each thread needs. */
  slots: number;
}

/**
 * A value has a slot only until its last use, and none if only the next step reads it. The fewer
 * slots there are, the more threads fit a block.
 */
export function assemble({ inputs, instructions, outputs }: MapSpec | ReduceSpec): Bytecode {
  // Writing the outputs is one more step, which has no target.
  const steps = [
    ...instructions.map(([, register, ...sources]) => ({ target: `r${register}`, sources })),
    { target: '', sources: outputs.map(({ source }) => source) },
  ];
  const isReadFrom = (first: number, name: string): boolean => {
    const next = steps
      .slice(first)
      .find(({ target, sources }) => target === name || sources.includes(name as Source));
    return next?.sources.includes(name as Source) ?? false;
  };
  /** What each slot holds. */
  const held: string[] = inputs.map((_, i) => `x${i}`);
  const sourcesOf = (step: number) =>
    steps[step].sources.map((source) => {
      if (source.startsWith('c')) return firstConstant + Number(source.slice(1));
      return source === steps[step - 1]?.target ? previousResult : held.indexOf(source);
    });

  const code = instructions.map(([operation], step) => {
    const [a = previousResult, b = previousResult, c = previousResult] = sourcesOf(step);
    const { target } = steps[step];
    for (const [slot, name] of held.entries()) {
      if (name === target || !isReadFrom(step + 1, name)) held[slot] = '';
    }
    let slot = noTarget;
    if (steps[step + 1].target !== target && isReadFrom(step + 2, target)) {
      slot = held.includes('') ? held.indexOf('') : held.length;
      held[slot] = target;
    }
    return opcodes[operation] | (slot << 5) | (a << 11) | (b << 17) | (c << 23);
  });
  return { code, outputSources: sourcesOf(instructions.length), slots: held.length };
}
