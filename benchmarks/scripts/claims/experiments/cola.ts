// Fine-tunes a BERT on CoLA as `lowbit finetune` does, and scores it on GLUE's dev set.
import type { Params } from '@lowbit/core/params';
import { runFinetuning } from '@lowbit/tasks/finetune/run';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { defineExperiment } from '../experiment.ts';

type ColaSettings = { model: string; method: string; steps: number; lr: number; set: Params };

const devFiles = ['in_domain_dev.tsv', 'out_of_domain_dev.tsv'];

export const colaArm = defineExperiment<ColaSettings>({
  name: 'cola',
  columns: {
    matthews: { title: "Matthews' correlation", digits: 2 },
    accuracy: { title: 'Accuracy, %', digits: 1 },
    floatMatthews: { title: 'Correlation with an f32 forward pass', digits: 2 },
    trainLoss: { title: 'Training loss, last tenth', digits: 3 },
  },
  async run(settings, context) {
    const { device, seed, scratch } = context;
    const folder = context.data('cola');
    const valData = join(scratch, 'dev.tsv');
    const parts = await Promise.all(devFiles.map((name) => readFile(join(folder, name), 'utf8')));
    await writeFile(valData, parts.map((text) => `${text.trimEnd()}\n`).join(''));
    const result = await runFinetuning(device, {
      ...settings,
      set: { text: '4', label: '2', groupByLength: true, validations: 1, ...settings.set },
      data: join(folder, 'in_domain_train.tsv'),
      valData,
      optimizer: 'adamw-f32',
      seed,
      out: join(scratch, 'model'),
      checkpoint: join(scratch, 'run.safetensors'),
      resume: true,
      onNote: (text) => context.log(text),
      onStep({ step, loss, secondsLeft }) {
        if (step % 10 === 0)
          context.log(`step ${step}, loss ${loss}, ${Math.round(secondsLeft)} s left`);
      },
    });
    if ('interruptedAt' in result) throw new Error('the run was interrupted');
    const { valMatthews = NaN, valAccuracy = NaN } = result.quantized ?? result;
    const last = result.history.filter(({ step }) => step > 0.9 * result.steps);
    return {
      matthews: 100 * valMatthews,
      accuracy: 100 * valAccuracy,
      floatMatthews: 100 * (result.valMatthews ?? NaN),
      trainLoss: last.reduce((sum, { loss }) => sum + loss, 0) / last.length,
    };
  },
});
