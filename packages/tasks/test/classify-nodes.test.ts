import { TopGq } from '@lowbit/graph';
import { Initializer } from '@lowbit/nn';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, it, vi } from 'vitest';
import { writeGraphData } from '../../cli/test/training-data.ts';
import { testDevice } from '../../select/test/test-device.ts';
import { tasks } from '../src/index.ts';
import { planOf } from '../src/train/plan.ts';
import { fittingNotes } from '../src/train/resume.ts';
import { type RunOptions, type RunResult, runTraining } from '../src/train/run.ts';

const device = await testDevice();
const folder = mkdtempSync(join(tmpdir(), 'lowbit-'));
afterAll(() => rmSync(folder, { recursive: true }));

/** Two rings, in which a third of the nodes train. `edit` changes one of the files. */
function graphFolder(file = 'edges.csv', edit = (text: string) => text): string {
  const parent = mkdtempSync(join(folder, 'data-'));
  writeGraphData(parent);
  const path = join(parent, 'graph', file);
  writeFileSync(path, edit(readFileSync(path, 'utf8')));
  return join(parent, 'graph');
}

const data = graphFolder();
const run = async (options: Partial<RunOptions>) =>
  (await runTraining(device, { task: 'gcn', data, steps: 8, ...options })) as RunResult;
const lossesOf = ({ history }: RunResult) => history.map(({ loss }) => loss);

describe('minibatches', () => {
  it.each(['gcn', 'gat', 'sage', 'gin'])(
    'of all nodes and edges train a %s as the whole graph does',
    async (task) => {
      const [whole, sampled] = [
        await run({ task, steps: 3, set: { dropout: 0 } }),
        await run({ task, steps: 3, set: { dropout: 0, batch: 100 } }),
      ];
      expect(lossesOf(sampled)).toEqual(lossesOf(whole).map((loss) => expect.closeTo(loss, 4)));
    },
  );

  it('learn, and leave nothing on the device', async () => {
    const { testAccuracy, memory } = await run({
      task: 'sage',
      steps: 30,
      set: { batch: 8, fanOut: 2 },
    });
    expect(testAccuracy).toBeGreaterThanOrEqual(0.9);
    const live = memory.slice(1).map(({ liveBytes }) => liveBytes);
    expect(Math.max(...live) - Math.min(...live)).toBeLessThan(1000);
  });

  it.each([
    ['gcn', 'f32', { input: 'tt', microbatches: 2 }],
    ['gat', 'tango', { inputDropout: 0.2 }],
    ['sage', 'topgq', { inductive: true }],
  ])('of a %s under %s resume bit for bit', async (task, method, more) => {
    const request = { task, method, resume: true, set: { batch: 7, fanOut: 1, ...more } };
    const [straight, stopped] = ['straight', 'stopped'].map((name) => join(folder, task + name));
    const stopper = new AbortController();
    const onStep = (step: number) => step === 4 && stopper.abort();
    const expected = await run({ ...request, checkpoint: straight, checkpointEvery: 8 });
    await run({
      ...request,
      checkpoint: stopped,
      checkpointEvery: 8,
      signal: stopper.signal,
      onStep,
    });
    const { history, testAccuracy } = expected;
    expect(await run({ ...request, checkpoint: stopped, checkpointEvery: 8 })).toMatchObject({
      resumedAt: 4,
      history,
      testAccuracy,
    });
    expect(readFileSync(stopped).equals(readFileSync(straight))).toBe(true);
  });
});

describe('inductive', () => {
  it('training sees no edge of a validation or test node', async () => {
    const joined = graphFolder('edges.csv', (text) => `${text}0,1\n3,5\n`);
    const lossesOn = async (path: string, inductive: boolean) =>
      lossesOf(await run({ data: path, steps: 2, set: { inductive } }));
    expect(await lossesOn(joined, true)).toEqual(await lossesOn(data, true));
    expect(await lossesOn(joined, false)).not.toEqual(await lossesOn(data, false));
  });

  it('TopGQ is calibrated without the test nodes, and tested on them alone', async () => {
    const unlisted = graphFolder('labels.csv', (text) => text.replaceAll(',0,val', ',0,none'));
    const [calibrate, on] = [vi.spyOn(TopGq, 'calibrate'), vi.spyOn(TopGq.prototype, 'on')];
    const set = { inductive: true, split: 'full', ranges: 'tensor', bits: 4 };
    const result = await run({ data: unlisted, method: 'topgq', set });
    expect(result.data).toContain('30 training, 10 validation and 20 test nodes');
    const [[, features, options]] = calibrate.mock.calls;
    expect([features.shape[0], on.mock.calls[0][0].nodes]).toEqual([30, 20]);
    expect(options).toEqual({ bits: 4, ranges: 'tensor' });
    vi.restoreAllMocks();
  });

  it('refuses learned embeddings', async () => {
    await expect(run({ set: { inductive: true, input: 'tt' } })).rejects.toThrow(
      'inductive needs features',
    );
  });
});

it('says which settings change nothing', async () => {
  const { settings } = planOf({ task: 'gcn', data, set: { fanOut: 3, ranges: 'tensor' } });
  const context = { path: data, init: new Initializer(device), settings, method: 'f32' };
  expect((await tasks.gcn.prepare(context)).description).toContain(
    'fanOut and ranges changes nothing',
  );
});

it('a checkpoint that is older than a setting fits its default alone', () => {
  const [plan, sampled] = [0, 8].map((batch) => planOf({ task: 'gcn', data, set: { batch } }));
  const settings = Object.fromEntries(
    Object.entries(plan.settings).filter(([key]) => key !== 'batch'),
  );
  const notes = { plan: { ...plan, settings }, steps: 8, dataHash: '', history: [] };
  expect(fittingNotes(notes, plan, 'run', plan.settings)).toBe(notes);
  expect(() => fittingNotes(notes, sampled, 'run', plan.settings)).toThrow('batch is 0, not 8');
});
