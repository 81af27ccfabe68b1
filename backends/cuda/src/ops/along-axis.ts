import { type CumsumSpec, type HadamardSpec, roundUp } from '@lowbit/core';
import { nowhere, octets, Place, type Plan, teamOf } from '../plan.ts';

/** A long line is cut into pieces, each of which starts from the running sum of those before. */
function scan(plan: Plan, spec: CumsumSpec, x: Place, y: Place): void {
  const { outer, length, inner } = spec;
  const team = inner === 1 ? teamOf(length) : 1;
  const piece = Math.min(64 * team, roundUp(length, team));
  const pieces = Math.ceil(length / piece);
  const slots = outer * pieces * inner;
  const grid = { threads: slots * team };
  const args = { ...spec, x, y, team, piece, pieces };
  if (pieces === 1) return plan.launch('scan', grid, args);
  const [totals, carries] = [plan.scratch(4 * slots), plan.scratch(4 * slots)];
  plan.launch('scan', grid, { ...args, y: nowhere, totals });
  scan(plan, { ...spec, length: pieces }, totals, carries);
  plan.launch('scan', grid, { ...args, carries });
}

export function cumsum(plan: Plan, spec: CumsumSpec): void {
  scan(plan, spec, new Place('x'), new Place('y'));
}

export function hadamard(plan: Plan, { outer, length, inner }: HadamardSpec): void {
  const elements = outer * length * inner;
  let source = { x: new Place('x'), scale: 1 / Math.sqrt(length) };
  let done = 1;
  do {
    const distance = done * inner;
    const points = Math.min(length / done, distance === 1 ? 256 : 64);
    const args = { ...source, elements, points, distance };
    if (distance === 1) plan.launch('hadamardNear', octets(elements), args);
    else plan.launch('hadamardFar', { threads: elements / points }, args);
    source = { x: new Place('y'), scale: 1 };
    done *= points;
  } while (done < length);
}
