// Trains a small Mamba-2 on characters with `lowbit finetune`, and scores it with `lowbit eval`.
import { buildModel, loadModel, loadTokenizer, saveModel } from '@lowbit/models';
import { prepareEvaluation } from '@lowbit/tasks/eval/evaluate-file';
import { runFinetuning } from '@lowbit/tasks/finetune/run';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { digestOf } from '../../../src/digest.ts';
import { defineExperiment, type Metrics, type RunContext } from '../experiment.ts';

const common = {
  config: {
    model_type: 'mamba2',
    hidden_size: 128,
    num_hidden_layers: 4,
    num_heads: 8,
    head_dim: 32,
    n_groups: 1,
    state_size: 64,
    chunk_size: 32,
    initializer_range: 0.02,
  },
  training: { steps: 480, batch: 4, context: 256, lr: 5e-3 },
  /** The characters that are scored. */
  limit: 2 ** 15,
};

type Method = { method: string; set?: Record<string, string | number> };
type Settings = typeof common & Method;

const unknownToken = '\uFFFD';

/** A tokenizer.json with a token for each character of `text`, and one for all others. */
function characterTokenizer(text: string) {
  const characters = [...new Set(unknownToken + text)];
  const vocab = Object.fromEntries(characters.map((character, id) => [character, id]));
  return {
    size: characters.length,
    json: {
      ...{ version: '1.0', added_tokens: [], normalizer: null, pre_tokenizer: null },
      ...{ post_processor: null, decoder: { type: 'Fuse' } },
      model: { type: 'BPE', vocab, merges: [], unk_token: unknownToken },
    },
  };
}

/** The folder of the seed's model, which all arms share. */
async function trainedModel({ config, training }: Settings, data: string, context: RunContext) {
  const { device, seed, cache, log } = context;
  const folder = join(cache, digestOf([config, training, seed]));
  const [start, out] = [join(folder, 'start'), join(folder, 'trained')];
  if (existsSync(join(out, 'config.json'))) return out;
  const tokenizer = characterTokenizer(readFileSync(data, 'utf8'));
  const model = buildModel(device, { ...config, vocab_size: tokenizer.size }, { seed });
  await saveModel(model, start).finally(() => model.dispose());
  writeFileSync(join(start, 'tokenizer.json'), JSON.stringify(tokenizer.json));
  const result = await runFinetuning(device, {
    ...training,
    ...{ model: start, data, out, seed, method: 'f32', optimizer: 'adamw-f32' },
    set: { clipNorm: 1 },
    checkpoint: join(folder, 'checkpoint.safetensors'),
    resume: true,
  });
  if ('interruptedAt' in result) throw new Error('the training was interrupted');
  log(`trained to a validation loss of ${result.valLoss}`);
  return out;
}

/** By the model's folder. */
const floatLosses = new Map<string, number>();

const arm = defineExperiment<Settings>({
  name: 'mamba2',
  columns: {
    perplexity: { title: 'Perplexity of a character', digits: 4 },
    rise: { title: "Rise in a word's perplexity over f32, %", digits: 2 },
  },
  async run(settings, context): Promise<Metrics> {
    const { limit, training } = settings;
    const [valid, data] = ['valid.txt', 'test.txt'].map((file) =>
      join(context.data('wikitext-2'), file),
    );
    const model = await trainedModel(settings, valid, context);
    const lossUnder = async ({ method, set }: Method) => {
      const evaluate = await prepareEvaluation({
        ...{ model, data, limit, context: training.context, method, set, attention: 'f32' },
        calibration: method === 'f32' ? undefined : valid,
      });
      const result = await evaluate(
        await loadModel(context.device, model),
        await loadTokenizer(model),
      );
      if (!('loss' in result)) throw new Error(`${model} is no language model`);
      return result.loss;
    };
    const exact = floatLosses.get(model) ?? (await lossUnder({ method: 'f32' }));
    floatLosses.set(model, exact);
    if (settings.method === 'f32') return { perplexity: Math.exp(exact) };
    const loss = await lossUnder(settings);
    const words = readFileSync(data, 'utf8').slice(0, limit).trim().split(/\s+/).length;
    return { perplexity: Math.exp(loss), rise: 100 * Math.expm1(((loss - exact) * limit) / words) };
  },
});

export const mamba2Arm = (name: string, method: Method) =>
  arm(name, { ...common, ...method }, [0, 1, 2]);
