// `lowbit eval` on WikiText-2. Nothing here is random, so a seed picks a third of the test text.
import { loadModel, loadTokenizer } from '@lowbit/models';
import { prepareEvaluation } from '@lowbit/tasks/eval/evaluate-file';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { defineExperiment } from '../experiment.ts';

type Methods = { method?: string; attention?: string; set?: Record<string, string | number> };
type Settings = Methods & { model: string; context: number; limit: number };

const parts = [0, 1, 2];

const arm = defineExperiment<Settings>({
  name: 'perplexity',
  columns: {
    perplexity: { title: 'Perplexity', digits: 2 },
    fastLayers: { title: 'Layers that chose `sage-vb`, %', digits: 0 },
  },
  async run({ method = 'f32', attention = 'f32', ...settings }, { device, seed, data, scratch }) {
    const folder = data('wikitext-2');
    const lines = readFileSync(join(folder, 'test.txt'), 'utf8').split('\n');
    const part = join(scratch, 'part.txt');
    const length = Math.floor(lines.length / parts.length);
    writeFileSync(part, lines.slice(seed * length, (seed + 1) * length).join('\n'));
    const calibration = attention === 'sage-auto' ? join(folder, 'valid.txt') : undefined;
    const evaluate = await prepareEvaluation({
      ...settings,
      method,
      attention,
      data: part,
      calibration,
    });
    const model = await loadModel(device, settings.model);
    const result = await evaluate(model, await loadTokenizer(settings.model));
    if (!('perplexity' in result)) throw new Error(`${settings.model} is no language model`);
    const { perplexity, attentionByLayer: layers } = result;
    const fast = layers?.filter((each) => each === 'sage-vb').length ?? 0;
    return { perplexity, ...(layers && { fastLayers: (100 * fast) / layers.length }) };
  },
});

/** Each model has a window of the papers' 2,048 tokens, or as many of its longest as fill that. */
export const models = [
  { name: 'smollm2', title: 'SmolLM2', model: 'HuggingFaceTB/SmolLM2-135M', context: 2048 },
  { name: 'gpt2', title: 'GPT-2', model: 'openai-community/gpt2', context: 1024 },
].map(({ name, title, ...settings }) => {
  const under = (label: string, methods: Methods) =>
    arm(`${name}-${label}`, { ...settings, limit: 2048, ...methods }, parts);
  return { title, under, f32: under('f32', {}) };
});

export const perplexityMethod =
  '`lowbit eval` scores SmolLM2-135M and GPT-2 on the first 2,048 tokens of each third of the WikiText-2 test text. Nothing in it is random, so the spread is over those three texts, and methods are compared text by text.';
