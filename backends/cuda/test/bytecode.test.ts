import type { Instruction, MapSpec, Source } from '@lowbit/core';
import fc from 'fast-check';
import { expect, it } from 'vitest';
import { assemble } from '../src/ops/bytecode.ts';

const inputs: Source[] = ['x0', 'x1', 'x2', 'x3', 'x4', 'x5'];
const picks = fc.array(fc.nat(), { minLength: 3, maxLength: 3 });
const steps = fc.array(fc.tuple(fc.nat(7), picks), { maxLength: 48, size: 'max' });

it('gives every instruction and output the values that its sources name', () => {
  const property = fc.property(steps, picks, (body, outputPicks) => {
    // A value is named after the input, constant or step that made it.
    const values = new Map<Source, string>([...inputs, 'c0' as const].map((name) => [name, name]));
    const expected: (string | undefined)[] = [];
    const pick = (choice: number) => {
      const source = [...values.keys()][choice % values.size];
      expected.push(values.get(source));
      return source;
    };
    const instructions = body.map(([register, choices], step): Instruction => {
      const sources = choices.map(pick);
      values.set(`r${register}`, `step ${step}`);
      return ['mulAdd', register, ...sources];
    });
    const spec: MapSpec = {
      op: 'map',
      shape: [1, 1, 1, 1],
      inputs: inputs.map(() => ({ dtype: 'f32', axes: [true, true, true, true] })),
      constants: 1,
      instructions,
      outputs: outputPicks.map((choice) => ({ source: pick(choice), dtype: 'f32' })),
    };

    const { code, outputSources, slots } = assemble(spec);
    const machine: Record<number, string> = { ...inputs, 16: 'c0' };
    const fetched = code.flatMap((word, step) => {
      const sources = [11, 17, 23].map((shift) => machine[(word >> shift) & 63]);
      machine[32] = machine[(word >> 5) & 63] = `step ${step}`;
      return sources;
    });
    expect([...fetched, ...outputSources.map((source) => machine[source])]).toEqual(expected);
    expect(slots).toBeLessThanOrEqual(15);
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});
