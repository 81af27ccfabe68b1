// Training on the GPU backends, through a software adapter and the stand-in driver.
import type { RunResult } from '@lowbit/tasks/train/run';
import { copyFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { buildStandIn, canBuildStandIn } from '../../../backends/cuda/test/stand-in/build.ts';
import { hasAdapter } from '../../../backends/webgpu/test/adapter.ts';
import { workspace } from './lowbit.ts';
import { writeGraphData, writeTrainingData } from './training-data.ts';

const { folder, lowbit } = workspace();
writeTrainingData(folder);
writeGraphData(folder);

/** The share by which losses may differ. A code that rounds the other way moves them a little. */
const [inFloats, inCodes] = [1e-4, 2e-3];

const runs = [
  ['mlp', 'table.csv --set width=72 --set batch=16 --method psq --optimizer adamw-4bit', inCodes],
  ['gpt', 'text.txt --set width=16 --set context=8 --set batch=16', inFloats],
  ['gcn', 'graph --method tango --optimizer flash-adamw', inCodes],
] as const;

const lossesOf = ({ history, valLoss }: RunResult) => [...history.map(({ loss }) => loss), valLoss];

describe.for([
  { backend: 'webgpu', usable: hasAdapter, start: async () => ({}) },
  { backend: 'cuda', usable: canBuildStandIn, start: buildStandIn },
])('on $backend', ({ backend, usable, start }) => {
  let variables: Record<string, string> = {};

  beforeAll(async () => {
    if (usable) variables = await start();
  });

  it.skipIf(!usable).each(runs)(
    '%s trains as on wasm, and each goes on from the checkpoint of the other',
    async (task, data, tolerance) => {
      const fileOf = (name: string) => `${task}-${backend}-${name}.ckpt`;

      async function train(on: string, steps: number, name: string): Promise<RunResult> {
        const { code, stdout, stderr } = await lowbit(
          `train ${task} --data ${data} --backend ${on} --threads 1 --steps ${steps} --checkpoint ${fileOf(name)} --resume --json`,
          variables,
        );
        expect(code, stderr).toBe(0);
        const result = JSON.parse(stdout) as RunResult;
        expect(result).toMatchObject({ backend: on, steps });
        return result;
      }

      function expectAlike(actual: RunResult, expected: RunResult): void {
        const losses = lossesOf(actual);
        expect(losses).toHaveLength(expected.steps + 1);
        lossesOf(expected).forEach((loss, index) =>
          expect(Math.abs(losses[index] / loss - 1)).toBeLessThan(tolerance),
        );
      }

      const halfway = await train('wasm', 3, 'cpu');
      expectAlike(await train(backend, 3, 'gpu'), halfway);
      copyFileSync(join(folder, fileOf('cpu')), join(folder, fileOf('stays')));
      const expected = await train('wasm', 6, 'stays');
      expect(expected.valLoss).toBeLessThan(halfway.valLoss * (1 - tolerance));
      for (const moved of [await train(backend, 6, 'cpu'), await train('wasm', 6, 'gpu')]) {
        expect(moved.resumedAt).toBe(3);
        expectAlike(moved, expected);
      }
    },
  );
});
