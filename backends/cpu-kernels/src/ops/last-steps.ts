// The loops that write codes or add up sums can take over a program's last steps.
import { bitsOf, type MapSpec, type ReduceSpec, type Source } from '@lowbit/core';

export interface LastSteps {
  /** How many instructions come before them. */
  readonly running: number;
  /** What each output is made from. */
  readonly sources: readonly Source[];
  /** A single output is multiplied by this, and then clamped to these constants. */
  readonly factor?: Source;
  readonly bounds?: readonly Source[];
}

export function lastStepsOf(spec: MapSpec): LastSteps {
  const [output, ...others] = spec.outputs;
  const bits = bitsOf(output.dtype);
  let running = spec.instructions.length;
  if (others.length > 0 || bits < 2 || bits > 8) {
    return { running, sources: spec.outputs.map(({ source }) => source) };
  }
  let { source } = output;
  /** Removes the last instruction if it makes `source`, and gives its other operands. */
  const take = (operation: string, fits: (operand: Source) => boolean = () => true) => {
    const last = running > 0 ? spec.instructions[running - 1] : undefined;
    if (last?.[0] !== operation || `r${last[1]}` !== source) return undefined;
    const [, , first, ...rest] = last;
    if (!rest.every(fits)) return undefined;
    running--;
    source = first;
    return rest;
  };
  take('round');
  const bounds = take('clamp', (bound) => bound.startsWith('c'));
  take('round');
  const factor = take('mul')?.[0];
  return { running, sources: [source], factor, bounds };
}

/** The instructions that are left to run, and for each output its source and perhaps a factor. */
export function productsOf({ instructions, outputs }: ReduceSpec) {
  const isSpared = instructions.map(([operation, register, ...sources], at) => {
    const [result, later] = [`r${register}`, instructions.slice(at + 1)];
    const readers = outputs.filter(({ source }) => source === result);
    return (
      operation === 'mul' &&
      readers.every(({ kind }) => kind === 'sum') &&
      later.every(
        ([, target, ...read]) =>
          target !== register && !sources.includes(`r${target}`) && !read.some((r) => r === result),
      )
    );
  });
  const terms = outputs.map(({ source }): readonly Source[] => {
    const product = instructions.find(([, target], at) => isSpared[at] && `r${target}` === source);
    return product ? (product.slice(2) as Source[]) : [source];
  });
  return { running: instructions.filter((_, at) => !isSpared[at]), terms };
}
