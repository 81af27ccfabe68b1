// From a config to a model.
import {
  badInput,
  checkChoice,
  type Device,
  elementCount,
  normalValues,
  StoredWeights,
  type Tensor,
  uniformValues,
} from '@lowbit/core';
import {
  Initializer,
  type Parameter,
  quantizeWeights,
  type WeightType,
  weightTypes,
} from '@lowbit/nn';
import { Bert } from './architectures/bert.ts';
import { Gpt2 } from './architectures/gpt2.ts';
import { Llama } from './architectures/llama.ts';
import { Mamba2 } from './architectures/mamba2.ts';
import { Config, type Json } from './config.ts';
import type { Model } from './model.ts';

/** By `model_type`. */
const architectures: Record<string, new (init: Initializer, config: Config) => Model> = {
  gpt2: Gpt2,
  llama: Llama,
  qwen2: Llama,
  bert: Bert,
  mamba2: Mamba2,
};

/** The keys of the rates of dropout, where they are other than `attention_dropout`. */
const dropoutKeys: Record<string, readonly string[] | undefined> = {
  gpt2: ['embd_pdrop', 'attn_pdrop', 'resid_pdrop'],
  bert: ['hidden_dropout_prob', 'attention_probs_dropout_prob', 'classifier_dropout'],
  mamba2: [],
};

export interface BuildOptions {
  /** Of dropout, stochastic rounding and any random weights. Default 0. */
  seed?: number;
  /** How the projections, the tokens' table and a language model's head are stored. Default `f32`. */
  weights?: WeightType;
  /** Replaces every rate of dropout in the config. */
  dropout?: number;
}

/** Position tables and a classifier are small and sensitive, and stay in f32. */
function storeWeights(model: Model, type: WeightType, samples?: readonly Tensor[]): void {
  const ends = [model.tokens, model.kind === 'language-model' && model.lm_head] as unknown[];
  const names = [...model.modules()].flatMap(([name, each]) => (ends.includes(each) ? [name] : []));
  quantizeWeights(model, type, { layers: [...model.linearLayers, ...names], samples });
}

const calibrationTokens = 128;

/**
 * Rounds loaded weights to int4, most exactly where activations are large. Those are the same few
 * channels for any text, so seeded tokens find them. Low ids are the likelier, as in a vocabulary.
 */
export function calibrateInt4(model: Model): void {
  const { device, vocabulary, context } = model;
  const draws = uniformValues(Math.min(calibrationTokens, context), { seed: 1 });
  const ids = draws.map((draw) => Math.floor(vocabulary ** draw) % vocabulary);
  device.scope(() => storeWeights(model, 'int4', [device.tensor(ids, [1, ids.length], 'i32')]));
}

/** The model in evaluation mode, with parameters that take no memory until they are loaded. */
export function emptyModel(device: Device, config: Config, options: BuildOptions): Model {
  const { seed, weights = 'f32', dropout } = options;
  checkChoice('weights', weights, weightTypes);
  if (dropout !== undefined) new Config({ dropout }, 'the options').rate('dropout', 0);
  const Architecture = config.choice('model_type', architectures);
  config.only({ quantization_config: null, auto_map: null, pruned_heads: {} });
  const keys = dropoutKeys[config.text('model_type')] ?? ['attention_dropout'];
  if (dropout && keys.length === 0)
    throw badInput(`${config.text('model_type')} has no dropout, so its rate cannot be ${dropout}`);
  const rates = dropout === undefined ? [] : keys.map((key) => [key, dropout]);
  const own = new Config({ ...config.json, ...Object.fromEntries(rates) }, config.file);
  const model = new Architecture(new Initializer(device, { seed, empty: true }), own);
  // What is saved keeps the original rates.
  Object.assign(model, { config: config.json });
  storeWeights(model, weights);
  return model.eval();
}

/** A parameter's start. By default: ones in a norm, zeros in a bias, and else small and normal. */
export function initialValues(model: Model, name: string, seed = 0): Float32Array {
  const parameters = model.parameters();
  const { shape } = parameters.get(name) as Parameter;
  const length = elementCount(shape);
  const config = new Config(model.config, 'the config');
  // Clear of the streams of an `Initializer`.
  const stream = 2 ** 41 + [...parameters.keys()].indexOf(name);
  const draw = model.drawOf?.(name, shape, config);
  if (draw) return uniformValues(length, { seed, stream }).map(draw);
  if (shape.length === 1) return new Float32Array(length).fill(name.endsWith('.bias') ? 0 : 1);
  return normalValues(length, { seed, stream }, config.positive('initializer_range', 0.02));
}

/** A model of a Hugging Face config with random weights, made and converted one at a time. */
export function buildModel(device: Device, config: Json, options: BuildOptions = {}): Model {
  const model = emptyModel(device, new Config(config, 'the config'), options);
  for (const [name, parameter] of model.parameters()) {
    const { shape, format } = parameter;
    const values = initialValues(model, name, options.seed);
    parameter.replace(() => StoredWeights.of(device.tensor(values, shape)).convertedTo(format));
  }
  return model;
}
