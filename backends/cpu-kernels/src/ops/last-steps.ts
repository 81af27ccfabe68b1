// Writing codes rounds and clamps anyway, so that loop can take over a program's last steps.
import { bitsOf, type MapSpec, type Source } from '@lowbit/core';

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
