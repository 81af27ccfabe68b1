// Lets the device decide whether a step is taken, and so which step it is, with no read-back.
import { type Operand, reads } from './contract.ts';

/** The scalars that depend on how many steps were taken before. */
export const gateScalarNames = [
  'stepSize',
  'rootCorrection',
  'slope',
  'beta1',
  'gain1',
  'beta2',
  'gain2',
] as const;

export const gateLength = 1 + gateScalarNames.length;

export interface Gated {
  /**
   * Takes the f32 operand `gate`. If its first element is 0, the launch changes nothing. The others
   * replace the launch's scalars of {@link gateScalarNames}, in that order.
   */
  readonly gated?: boolean;
}

export function gateOperand({ gated }: Gated): Record<string, Operand> {
  return gated ? { gate: reads('f32', gateLength) } : {};
}

/** The scalars to run with, or undefined if `gate` is shut. */
export function throughGate(
  gate: ArrayLike<number>,
  scalars: Readonly<Record<string, number>>,
): Record<string, number> | undefined {
  if (gate[0] === 0) return undefined;
  const replaced = { ...scalars };
  gateScalarNames.forEach((name, index) => (replaced[name] = gate[1 + index]));
  return replaced;
}
