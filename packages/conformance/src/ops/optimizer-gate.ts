import { gateScalarNames, type KernelSpec, type Scalars } from '@lowbit/core';
import type { Case } from '../case.ts';
import { expectExact } from '../compare.ts';

/** A step's case behind an open gate, whose scalars must win over the launch's, and a shut one. */
export function gatedCases(plain: Case): Case[] {
  const right: Scalars = plain.scalars ?? {};
  const scalars = { ...right, ...Object.fromEntries(gateScalarNames.map((name) => [name, 0.5])) };
  const behind = (label: string, open: number): Case => ({
    ...plain,
    name: `${plain.name} gate ${label}`,
    spec: { ...plain.spec, gated: true } as KernelSpec,
    scalars,
    inputs: (data) => ({
      ...plain.inputs(data),
      gate: Float32Array.of(open, ...gateScalarNames.map((name) => right[name] ?? 0)),
    }),
  });
  return [
    behind('open', 1),
    {
      ...behind('shut', 0),
      check(outcome) {
        for (const name in outcome.expected) expectExact(name, outcome);
      },
    },
  ];
}
