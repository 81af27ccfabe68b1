import { type Gated, gateLength } from '@lowbit/core';
import { type Step, workgroupsFor } from '../step.ts';
import gateAlone from './optimizer/gate-alone.wgsl?raw';
import gateSlots from './optimizer/gate-slots.wgsl?raw';
import gate from './optimizer/gate.wgsl?raw';
import joinGate from './optimizer/join-gate.wgsl?raw';
import noGate from './optimizer/no-gate.wgsl?raw';

/** `isShut` and `gated`, for a step that declares `tables` and `GATE_AT` if it has a gate. */
export const gateSources = ({ gated }: Gated) => [gateSlots, gated ? gate : noGate];

/** Lets a step that looks at its gate reach it. Any tables are joined with it first. */
export function withGate(spec: Gated, step: Step): Step[] {
  const { tables } = step;
  const sources = [...step.sources, ...gateSources(spec)];
  if (!spec.gated) return [{ ...step, sources }];
  const GATE_AT = tables?.length ?? 0;
  const plain = {
    ...step,
    sources: tables ? sources : [...sources, gateAlone],
    constants: { ...step.constants, GATE_AT },
  };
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
