// The model and the data that advice is about. Weights, a tokenizer and a data file are all optional.
import { badInput } from '@lowbit/core';
import { accessing, readText } from '@lowbit/io/files';
import type { Model, SourceOptions, Tokenizer } from '@lowbit/models';
import { Config, parseJson } from '@lowbit/models/config';
import { fileNames, type ModelFiles, needed, openWeights, readConfig } from '@lowbit/models/files';
import { openLocalFiles } from '@lowbit/models/local-files';
import { readTokenizer } from '@lowbit/models/tokenizer';
import { existsSync, statSync } from 'node:fs';
import { stat } from 'node:fs/promises';
import { shuffled } from '../data/order.ts';
import { type FinetuneData, loadData } from '../finetune/data.ts';
import type { FinetunePlan, FinetuneRequest } from '../finetune/plan.ts';
import { checkVocabulary } from '../pretrained.ts';

/** `model` may also be a config file. */
export type TrialRequest = Omit<FinetuneRequest, 'data'> & { data?: string };

/** Only `loadData` reads `data`, and `dataOf` calls it only where there is one. */
export const asFinetune = (request: TrialRequest) => ({ ...request, data: request.data ?? '' });

export const isConfigFile = (model: string) => existsSync(model) && !statSync(model).isDirectory();

export async function openSubject(model: string): Promise<{ config: Config; files?: ModelFiles }> {
  if (isConfigFile(model))
    return { config: new Config(parseJson(await readText(model), model), model) };
  const files = await openLocalFiles(model, {});
  if (await readConfig(files, fileNames.adapterConfig))
    throw badInput(`${files.name} is an adapter: ask about its base model`);
  const config = await needed(files, fileNames.config, readConfig(files, fileNames.config));
  return { config, files };
}

/** Downloads the weights if they are on the hub. False if there are none. */
export async function fetchWeights(model: string, source: SourceOptions): Promise<boolean> {
  if (isConfigFile(model)) return false;
  const files = await openLocalFiles(model, source);
  const found = (await files.text(fileNames.index)) ?? (await files.tensors(fileNames.weights));
  if (found !== undefined) await openWeights(files);
  return found !== undefined;
}

/** On random tokens a model's gradients are unlike those of any real run. */
const prose = [
  'The ferry left the harbour at seven, an hour before the market opened.',
  'Most of the passengers had made the crossing so often that they no longer looked at the water.',
  'A teacher marked essays by the window, and two brothers argued about the price of a used van.',
  '"If the engine is as good as he says," the older one asked, "why does he want to sell it?"',
  'The island has about 4,200 inhabitants, a number that doubles in July and August.',
  'Its first lighthouse was built in 1846, after three ships were lost in a single winter.',
  'Fishing paid for the school and the church, but today most families live from tourism.',
  'Last year the council voted to replace the diesel generators with wind turbines and batteries.',
  'Engineers expect the new system to supply nine tenths of the power, except in calm weeks.',
  'Not everyone is pleased: some fear for the birds that nest on the northern cliffs.',
  'To make the local bread, mix rye flour with warm water and salt, and leave it overnight.',
  'Bake it slowly until the crust is dark, and do not cut it before it has cooled.',
  'I tried this twice at home, and both times the result was too heavy to enjoy.',
  'Perhaps the secret is the oven, or perhaps everything tastes better after a long walk.',
  'By noon the fog had lifted, and we could see the mainland clearly for the first time.',
];

/** Sequences that fill the context: of `prose`, or without a tokenizer of seeded tokens. */
function standIn(model: Model, context: number, tokenizer?: Tokenizer): FinetuneData {
  const isClassifier = model.kind === 'classifier';
  const training = prose.map((_, index) => {
    const first = (7 * index) % prose.length;
    const text = [...prose.slice(first), ...prose.slice(0, first)].join(' ');
    const tokens =
      tokenizer?.encode(text, { special: isClassifier }) ??
      shuffled(model.vocabulary, { seed: index });
    checkVocabulary(model, tokens);
    const ids = Int32Array.from({ length: context }, (_, at) => tokens[at % tokens.length]);
    return { ids, ...(isClassifier && { label: 0 }) };
  });
  return {
    training,
    validation: [],
    ...(isClassifier && { classes: model.labels.length > 1 ? model.labels : ['0', '1'] }),
    description: `sequences of ${context} ${tokenizer ? 'tokens of a built-in English text' : 'random tokens'}`,
  };
}

/** The request's data as `finetune` reads it, or else a stand-in. `model` need not have weights. */
export async function dataOf(
  request: TrialRequest,
  files: ModelFiles | undefined,
  model: Model,
  { settings }: FinetunePlan,
): Promise<FinetuneData> {
  const { data } = request;
  const tokenizer = files && (await readTokenizer(files));
  if (data !== undefined && tokenizer)
    return loadData({ ...request, data }, model, tokenizer, settings);
  if (data !== undefined) await accessing('read', data, () => stat(data));
  const own = standIn(model, settings.context, tokenizer);
  if (tokenizer) return own;
  const unread = data === undefined ? '' : `, and so cannot read ${data}`;
  return { ...own, description: `${own.description}, as the model has no tokenizer${unread}` };
}
