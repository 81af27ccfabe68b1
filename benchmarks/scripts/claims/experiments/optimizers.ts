// Fine-tunes distilgpt2 on WikiText-2, as `lowbit finetune` does.
import type { Params } from '@lowbit/core/params';
import { type FinetuneResult, runFinetuning } from '@lowbit/tasks/finetune/run';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Values } from '../claim.ts';
import { type Arm, defineExperiment } from '../experiment.ts';
import { differences, mean, spread } from '../seeds.ts';

const common = {
  model: 'distilbert/distilgpt2',
  method: 'f32',
  steps: 30,
  batch: 1,
  context: 64,
  lr: 2e-4,
  /** How much of the start of each file is used. */
  characters: { 'valid.txt': 300_000, 'test.txt': 4500 },
};

type Finetuning = typeof common & { optimizer: string; lora?: number; set?: Params };

const arm = defineExperiment<Finetuning>({
  name: 'optimizers',
  columns: {
    lossBefore: { title: 'Test loss before', digits: 3 },
    loss: { title: 'Test loss after', digits: 3 },
    stateBytes: { title: 'State, bytes per learned parameter', digits: 2 },
  },
  async run({ characters, ...request }, { device, seed, data, scratch }) {
    const startOf = (file: keyof typeof characters) => {
      const text = readFileSync(join(data('wikitext-2'), file), 'utf8');
      writeFileSync(join(scratch, file), text.slice(0, characters[file]));
      return join(scratch, file);
    };
    const result = (await runFinetuning(device, {
      ...request,
      seed,
      data: startOf('valid.txt'),
      valData: startOf('test.txt'),
      out: join(scratch, 'model'),
    })) as FinetuneResult;
    return {
      lossBefore: result.valLossBefore,
      loss: result.valLoss,
      stateBytes: result.stateBytes / result.learnedParameters,
    };
  },
});

export const finetuning = (name: string, settings: Partial<Finetuning> & { optimizer: string }) =>
  arm(name, { ...common, ...settings }, [0, 1, 2]);

export const adamw = finetuning('adamw-f32', { optimizer: 'adamw-f32' });

export const paperForm = { 'optimizer.safeguards': false };

export const finetuningMethod =
  "`lowbit finetune` trains all of distilgpt2, in f32 arithmetic, for 30 steps of 64 tokens from WikiText-2's `valid.txt`. The loss is that of the first 4,500 characters of `test.txt`. Every AdamW-like arm has the baseline's rate, 2e-4 on a cosine schedule, which a pilot chose for the baseline on another seed and another text. So short a run shows whether an optimizer adapts a pretrained model as well as the baseline, and cannot show errors that build up over thousands of steps.";

/** How far the test loss fell, as a percentage of its fall under `baseline` with the same seed. */
export function keptGain(values: Values, tested: Arm, baseline = adamw) {
  const gains = (of: Arm) => differences(values(of, 'lossBefore'), values(of, 'loss'));
  const shares = gains(tested).map((gain, seed) => (100 * gain) / gains(baseline)[seed]);
  return { holds: mean(shares) >= 95, text: `${spread(shares, 0)}%` };
}

export const keptGainRule =
  'the test loss falls by at least 95% of its fall under the baseline, in the mean over seeds';
