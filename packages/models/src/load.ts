// `loadModel` and `loadTokenizer`, for any place that holds files.
import { badInput, checkFunction, checkInteger, checkOptions, Device } from '@lowbit/core';
import { checkArity, checkKind } from '@lowbit/fqt/options';
import { type BuildOptions, calibrateInt4, emptyModel } from './build.ts';
import { loadCheckpoint } from './checkpoint.ts';
import { Config } from './config.ts';
import {
  fileNames,
  type ModelFiles,
  needed,
  type OpenFiles,
  openWeights,
  readConfig,
  sourceKeys,
  type SourceOptions,
} from './files.ts';
import type { Model } from './model.ts';
import { applyAdapter, openAdapter } from './peft.ts';
import { readTokenizer, type Tokenizer, tokenizerFile } from './tokenizer.ts';

/** Options of `loadModel`. */
export interface LoadModelOptions extends BuildOptions, SourceOptions {
  /** A classifier's classes: their names, or how many. If the number is new, so is the head. */
  labels?: number | readonly string[];
  /** A LoRA in PEFT's layout to put on the model. */
  adapter?: string | URL;
}

function checkSource(name: string, source: unknown): void {
  const holds = source instanceof URL || (typeof source === 'string' && source !== '');
  checkKind(name, source, holds, 'a folder, a name on the hub, or a URL');
}

function checkSourceOptions(source: unknown, options: SourceOptions): void {
  checkSource('the model', source);
  for (const key of ['revision', 'token', 'endpoint'] as const) {
    const holds =
      options[key] === undefined || (typeof options[key] === 'string' && !!options[key]);
    // Not `checkKind`, which would show a token.
    if (!holds) throw badInput(`${key} must be a string that is not empty`);
  }
  if (options.onProgress !== undefined) checkFunction('onProgress', options.onProgress);
}

function withLabels(config: Config, labels: LoadModelOptions['labels']): Config {
  if (labels === undefined) return config;
  if (typeof labels === 'number') {
    checkInteger('labels', labels, 1, 2 ** 20);
    if (Object.keys(config.object('id2label').json).length === labels) return config;
    return withLabels(
      config,
      Array.from({ length: labels }, (_, id) => `LABEL_${id}`),
    );
  }
  const areNames =
    Array.isArray(labels) &&
    labels.length > 0 &&
    labels.every((name) => typeof name === 'string') &&
    new Set(labels).size === labels.length;
  checkKind('labels', labels, areNames, 'a number, or a list of different names');
  const label2id = Object.fromEntries(labels.map((name, id) => [name, id]));
  const json = { ...config.json, num_labels: undefined, id2label: { ...labels }, label2id };
  return new Config(json, config.file);
}

function stopIdsOf(config: Config): number[] {
  const ids = [config.json.eos_token_id ?? []].flat();
  if (!ids.every(Number.isInteger)) throw config.unsupported('eos_token_id');
  return ids as number[];
}

/** The revision is the adapter's own, so the base model takes the one that its config names. */
function openBase(open: OpenFiles, adapter: Config, options: SourceOptions): Promise<ModelFiles> {
  const revision = adapter.has('revision') ? adapter.text('revision') : undefined;
  return open(adapter.text('base_model_name_or_path'), { ...options, revision });
}

/** The files of the model itself, and of the adapter that `source` is or that the options name. */
async function findParts(open: OpenFiles, source: string | URL, options: LoadModelOptions) {
  const { adapterConfig } = fileNames;
  const files = await open(source, options);
  const config = await readConfig(files, adapterConfig);
  if (config && options.adapter !== undefined)
    throw badInput(`${files.name} is an adapter, and cannot take another`);
  if (config)
    return {
      adapter: await openAdapter(files, config),
      base: await openBase(open, config, options),
    };
  if (options.adapter === undefined) return { base: files };
  const other = await open(options.adapter, { ...options, revision: undefined });
  const its = await needed(other, adapterConfig, readConfig(other, adapterConfig));
  return { base: files, adapter: await openAdapter(other, its) };
}

async function loadModelWith(
  open: OpenFiles,
  device: Device,
  source: string | URL,
  options: LoadModelOptions = {},
): Promise<Model> {
  checkKind("loadModel's first argument", device, device instanceof Device, 'a device');
  checkOptions('loadModel', options, [
    'weights',
    'labels',
    'adapter',
    'seed',
    'dropout',
    ...sourceKeys,
  ]);
  checkSourceOptions(source, options);
  if (options.adapter !== undefined) checkSource('adapter', options.adapter);
  const { base, adapter } = await findParts(open, source, options);
  const config = await needed(base, fileNames.config, readConfig(base, fileNames.config));
  const labels = options.labels === undefined ? adapter?.labels : options.labels;
  const calibrates = options.weights === 'int4';
  // Calibration runs the model, which int8 holds in little more memory and with almost no error.
  const built = calibrates ? ({ ...options, weights: 'int8' } as const) : options;
  // What is not supported is refused here, before the weights are downloaded.
  const model = emptyModel(device, withLabels(config, labels), built);
  try {
    if (model.kind === 'language-model') {
      if (labels !== undefined)
        throw badInput(`${base.name} is a language model, and has no labels`);
      const generation = await readConfig(base, fileNames.generation);
      model.stopIds = stopIdsOf(generation?.has('eos_token_id') ? generation : config);
    }
    await loadCheckpoint(model, await openWeights(base), {
      name: base.name,
      seed: options.seed,
      newHead: labels !== undefined,
      onProgress: (done, total) =>
        options.onProgress?.({ phase: 'load', file: base.name, done, total }),
    });
    if (calibrates) calibrateInt4(model);
    device.trim();
    model.origin = base;
    if (adapter) await applyAdapter(model, adapter);
    return model;
  } catch (error) {
    model.dispose();
    throw error;
  }
}

async function loadTokenizerWith(
  open: OpenFiles,
  source: string | URL,
  options: SourceOptions = {},
): Promise<Tokenizer> {
  checkOptions('loadTokenizer', options, sourceKeys);
  checkSourceOptions(source, options);
  const files = await open(source, options);
  const own = await readTokenizer(files);
  if (own) return own;
  const adapter = await needed(files, tokenizerFile, readConfig(files, fileNames.adapterConfig));
  const base = await openBase(open, adapter, options);
  return needed(base, tokenizerFile, readTokenizer(base));
}

export interface Loaders {
  loadModel(device: Device, source: string | URL, options?: LoadModelOptions): Promise<Model>;
  loadTokenizer(source: string | URL, options?: SourceOptions): Promise<Tokenizer>;
}

/** */
export const loaders = (open: OpenFiles): Loaders => ({
  async loadModel(device, source, options) {
    checkArity('loadModel', arguments.length, 3);
    return loadModelWith(open, device, source, options);
  },
  async loadTokenizer(source, options) {
    checkArity('loadTokenizer', arguments.length, 2);
    return loadTokenizerWith(open, source, options);
  },
});
