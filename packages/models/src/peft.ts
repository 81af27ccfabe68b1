// LoRA adapters in the layout of Hugging Face's PEFT.
import { badInput } from '@lowbit/core';
import { addLora, Initializer, Linear, type Lora } from '@lowbit/nn';
import type { WeightsSource } from '@lowbit/nn/load-state-dict';
import { checkpointName, isTransposed, ownName } from './checkpoint.ts';
import { type Config, type Json, parseJson } from './config.ts';
import { fileNames, type ModelFiles, needed } from './files.ts';
import type { Model } from './model.ts';

const prefix = 'base_model.model.';

/** PEFT keeps no names of classes, so they go in the metadata of the weights. */
const labelsKey = 'lowbit.labels';

export interface Adapter {
  readonly config: Config;
  readonly weights: WeightsSource;
  /** Of the classifier that it holds, if any. */
  readonly labels?: number | string[];
}

export async function openAdapter(files: ModelFiles, config: Config): Promise<Adapter> {
  config.only({
    peft_type: 'LORA',
    bias: 'none',
    use_dora: false,
    use_qalora: false,
    lora_bias: false,
    rank_pattern: {},
    alpha_pattern: {},
    layer_replication: null,
    trainable_token_indices: null,
    alora_invocation_tokens: null,
    target_parameters: null,
  });
  // The other ways to start, such as PiSSA, change the base weights too.
  if (typeof config.json.init_lora_weights === 'string')
    config.choice('init_lora_weights', { gaussian: true, eva: true, orthogonal: true });
  const { adapterWeights } = fileNames;
  const weights = await needed(files, adapterWeights, files.tensors(adapterWeights));
  const [names, classifier] = [weights.metadata?.[labelsKey], `${prefix}classifier.weight`];
  if (names) {
    const labels = Object.values(parseJson(names, `${files.name}/${adapterWeights}`));
    return { config, weights, labels: labels as string[] };
  }
  const hasHead = [...weights.entries.keys()].includes(classifier);
  return { config, weights, labels: hasHead ? weights.describe(classifier).shape[0] : undefined };
}

/** Adds the adapters and loads them. They learn, as do the whole layers that came with them. */
export async function applyAdapter(model: Model, { config, weights }: Adapter): Promise<void> {
  const savedAs = new Map(
    [...weights.entries.keys()].map((saved) => {
      const name = ownName(model, saved.startsWith(prefix) ? saved.slice(prefix.length) : saved);
      return [
        name.replace(/lora_A\.weight$/, 'lora.down').replace(/lora_B\.weight$/, 'lora.up'),
        saved,
      ];
    }),
  );
  const layers = [...model.modules().keys()].filter((name) => savedAs.has(`${name}.lora.down`));
  const misfit = (reason: string) =>
    badInput(`${config.file}: it does not fit the model: ${reason}`);
  if (layers.length === 0) throw misfit('it adapts none of its layers');
  const rank = config.size('r', 8);
  const alpha =
    config.positive('lora_alpha', 8) * (config.flag('use_rslora', false) ? rank ** 0.5 : 1);
  addLora(new Initializer(model.device, { empty: true }), model, { rank, alpha, layers });
  const parameters = model.parameters();
  for (const [name, saved] of savedAs)
    if (!parameters.has(name) || isTransposed(model, name))
      throw misfit(`there is no place for ${saved}`);
  for (const [name, { loaded }] of parameters)
    if (!loaded && !savedAs.has(name)) throw misfit(`it lacks ${peftName(model, name)}`);
  const source: WeightsSource = {
    entries: savedAs,
    describe: (name) => weights.describe(savedAs.get(name) as string),
    read: (name) => weights.read(savedAs.get(name) as string),
  };
  await model.loadFrom(source, { strict: false });
  for (const [name, parameter] of parameters)
    if (savedAs.has(name)) parameter.needsGradient = !parameter.frozenForm;
  model.untrained = model.untrained.filter((name) => !savedAs.has(name));
  model.eval();
}

export function peftName(model: Model, name: string): string {
  const factor = name.replace(/lora\.down$/, 'lora_A.weight').replace(/lora\.up$/, 'lora_B.weight');
  return prefix + checkpointName(model, factor);
}

/** The adapter_config.json of a model's adapters, and the parameters and metadata that go with it. */
export function describeAdapter(model: Model) {
  const modules = [...model.modules()];
  const adapted = modules.flatMap(([name, layer]) =>
    layer instanceof Linear && layer.lora ? [{ name, lora: layer.lora }] : [],
  );
  if (adapted.length === 0)
    throw badInput('the model has no adapter: call addLora, or use saveModel');
  const settingsOf = ({ down, scale }: Lora) => ({
    r: down.shape[0],
    lora_alpha: scale * down.shape[0],
  });
  if (new Set(adapted.map(({ lora }) => JSON.stringify(settingsOf(lora)))).size > 1)
    throw badInput('adapters are saved with one rank and one alpha, but these have several');
  const ownerOf = (name: string) => name.slice(0, name.lastIndexOf('.'));
  const isFactor = (name: string) => ownerOf(name).endsWith('.lora');
  const parameters = [...model.parameters()];
  // What the base model does not hold: its classifier, new layers, and others that have learned.
  const whole = new Set(
    parameters
      .filter(
        ([name, { needsGradient }]) =>
          !isFactor(name) &&
          (needsGradient ||
            model.untrained.includes(name) ||
            (model.kind === 'classifier' && name.startsWith('classifier.'))),
      )
      .map(([name]) => ownerOf(name)),
  );
  const both = adapted.find(({ name }) => whole.has(name));
  if (both)
    throw badInput(
      `PEFT cannot hold both an adapter and new weights for ${both.name}; give addLora { layers: model.projections }`,
    );
  const config: Json = {
    peft_type: 'LORA',
    task_type: model.kind === 'classifier' ? 'SEQ_CLS' : 'CAUSAL_LM',
    base_model_name_or_path: model.origin?.address ?? null,
    ...settingsOf(adapted[0].lora),
    lora_dropout: 0,
    bias: 'none',
    fan_in_fan_out: isTransposed(model, `${adapted[0].name}.weight`),
    inference_mode: true,
    target_modules: adapted.map(({ name }) => checkpointName(model, name)),
    modules_to_save: whole.size > 0 ? [...whole].map((name) => checkpointName(model, name)) : null,
  };
  const labels = model.kind === 'classifier' && {
    [labelsKey]: JSON.stringify({ ...model.labels }),
  };
  return {
    config,
    metadata: { format: 'pt', ...labels },
    parameters: parameters.filter(([name]) => isFactor(name) || whole.has(ownerOf(name))),
  };
}
