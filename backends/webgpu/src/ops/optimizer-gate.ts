import { type Gated, gateLength } from '@lowbit/core';
import { type Step, workgroupsFor } from '../step.ts';
import gateAlone from './optimizer/gate-alone.wgsl?raw';
import gate from './optimizer/gate.wgsl?raw';
import joinGate from './optimizer/join-gate.wgsl?raw';

/** Lets a step that looks at its gate, by gate.wgsl, reach it. Any tables are joined with it first. */
export function withGate({ gated = false }: Gated, step: Step): Step[] {
  const { tables } = step;
  const GATE_AT = tables?.length ?? 0;
  const sources = [...step.sources, gate, ...(tables ? [] : [gateAlone])];
  const plain = { ...step, sources, constants: { ...step.constants, GATED: gated, GATE_AT } };
  if (!gated) return [tables ? plain : { ...plain, absent: [...(step.absent ?? []), 'tables'] }];
  if (!tables) return [{ ...plain, bind: { ...step.bind, tables: 'gate' } }];
  const words = GATE_AT + gateLength;
  return [
    {
      sources: [joinGate],
      constants: { GATE_AT, GATE_LENGTH: gateLength },
      tables,
      scratch: { joined: 4 * words },
      workgroups: workgroupsFor(words),
    },
    { ...plain, bind: { ...step.bind, tables: 'joined' } },
  ];
}
