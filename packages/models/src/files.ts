// The files of a model, wherever they are.
import { badInput } from '@lowbit/core';
import type { WeightsSource } from '@lowbit/nn/load-state-dict';
import { Config, parseJson } from './config.ts';

/** What `onProgress` is told while a model is downloaded and loaded. */
export interface LoadProgress {
  /** `download` counts the bytes of one file, and `load` the parameters' tensors. */
  readonly phase: 'download' | 'load';
  readonly file: string;
  readonly done: number;
  readonly total: number;
}

/** How to fetch files from the Hugging Face hub, and a callback for progress. */
export interface SourceOptions {
  /** A branch, tag or commit on the hub. Default `main`. */
  revision?: string;
  /** For a gated or private model. In Node, by default `HF_TOKEN` or the one of `hf auth login`. */
  token?: string;
  /** The hub's address. Default: `HF_ENDPOINT` in Node, or https://huggingface.co. */
  endpoint?: string;
  onProgress?(progress: LoadProgress): void;
}

export const sourceKeys = ['revision', 'token', 'endpoint', 'onProgress'] as const;

export interface ModelFiles {
  /** As it was given, for messages. */
  readonly name: string;
  /** What opens it again from anywhere. */
  readonly address: string;
  /** Undefined if there is no such file. */
  text(file: string): Promise<string | undefined>;
  /** The same for a safetensors file. */
  tensors(file: string): Promise<WeightsSource | undefined>;
  /** Says why a file that is needed is not there. */
  lacks(file: string): Error;
}

/** Node and a browser each have their own. */
export type OpenFiles = (source: string | URL, options: SourceOptions) => Promise<ModelFiles>;

export const fileNames = {
  config: 'config.json',
  generation: 'generation_config.json',
  weights: 'model.safetensors',
  index: 'model.safetensors.index.json',
  adapterConfig: 'adapter_config.json',
  adapterWeights: 'adapter_model.safetensors',
} as const;

export function lacking(name: string, file: string): Error {
  const advice = file.endsWith('.safetensors') ? '; weights in other formats are not read' : '';
  return badInput(`${name} has no ${file}${advice}`);
}

export async function readConfig(files: ModelFiles, file: string): Promise<Config | undefined> {
  const [text, label] = [await files.text(file), `${files.name}/${file}`];
  return text === undefined ? undefined : new Config(parseJson(text, label), label);
}

export async function needed<T>(files: ModelFiles, file: string, found: Promise<T | undefined>) {
  const value = await found;
  if (value === undefined) throw files.lacks(file);
  return value;
}

/** The weights in one file, or in the shards that an index names. */
export async function openWeights(files: ModelFiles): Promise<WeightsSource> {
  const whole = await files.tensors(fileNames.weights);
  if (whole) return whole;
  const index = await needed(files, fileNames.weights, readConfig(files, fileNames.index));
  const map = index.object('weight_map');
  const shards = new Map<string, WeightsSource>();
  for (const file of new Set(Object.keys(map.json).map((name) => map.text(name)))) {
    if (!/^[^/\\]+\.safetensors$/.test(file))
      throw badInput(`${index.file}: ${file} is no safetensors file of the same folder`);
    shards.set(file, await needed(files, file, files.tensors(file)));
  }
  const shardOf = (name: string) => shards.get(map.text(name)) as WeightsSource;
  return {
    entries: new Set(Object.keys(map.json)),
    describe: (name) => shardOf(name).describe(name),
    read: (name) => shardOf(name).read(name),
  };
}
