import { expect, test } from 'vitest';
import { damagedJson, fuzz } from '../../io/test/fuzz.ts';
import { fittingNotes } from '../src/train/resume.ts';

test("a run's notes are refused, or give a schedule and a history of numbers", async () => {
  const plan = { task: 'mlp', optimizer: 'adamw-f32', seed: 0, settings: { lr: 0.001 } };
  const history = [
    { step: 1, loss: 2.5 },
    { step: 2, loss: 2, valLoss: 2.1, valAccuracy: 0.3 },
  ];
  await fuzz(
    damagedJson({ plan, steps: 5, dataHash: 'ab', history }),
    300,
    (text) => fittingNotes(JSON.parse(text), plan, 'run.safetensors'),
    ({ steps, history: points }) => {
      expect(steps).toBeGreaterThanOrEqual(1);
      for (const { step, loss } of points)
        expect([step % 1, typeof (loss ?? 0)]).toEqual([0, 'number']);
    },
  );
});
