// Turns a request to fine-tune into checked settings, and applies them to a model.
import { badInput, checkChoice } from '@lowbit/core';
import { param, type Params, type ParamSpecs } from '@lowbit/core/params';
import { recipeNames, recipeTable } from '@lowbit/fqt';
import type { Model } from '@lowbit/models';
import {
  addLora,
  attentionChoices,
  Initializer,
  quantizeLayers,
  type QuantizeLayersOptions,
  Trainer,
  type WeightType,
  weightTypes,
} from '@lowbit/nn';
import type { HeldType } from '@lowbit/nn/precision';
import type { OptimizerName } from '@lowbit/optim';
import {
  optimizerOptionsOf,
  type Plan,
  recipeOf,
  resolveSettings,
  trainerSpecs,
} from '../train/plan.ts';

export interface FinetuneRequest {
  /** A folder, or a name on the hub. */
  model: string;
  data: string;
  /** By default a part of `data` is held out. */
  valData?: string;
  /** Default `int8`. */
  method?: string;
  /** Default `flash-adamw`. */
  optimizer?: string;
  /** The rank. By default all weights learn. */
  lora?: number;
  /** How the frozen weights are stored under `lora`. Default `f32`. */
  weights?: string;
  steps?: number;
  batch?: number;
  context?: number;
  lr?: number;
  recompute?: boolean;
  seed?: number;
  set?: Params;
}

export interface FinetuneSettings extends Params {
  model: string;
  /** 0 is none. */
  lora: number;
  weights: WeightType;
  batch: number;
  context: number;
  microbatches: number;
  valTokens: number;
  /** For a language model. */
  raw: boolean;
  /** For a classifier: its columns, or nothing. */
  text: string;
  label: string;
  gradientDtype: HeldType;
  activationDtype: HeldType;
}

export interface FinetunePlan extends Plan {
  settings: FinetuneSettings;
}

const defaultsByKind = {
  'language-model': { batch: 4, context: 256, lr: 1e-4, valTokens: 4096 },
  classifier: { batch: 32, context: 128, lr: 3e-5, valTokens: 16384 },
};

/** A plan leaves these out at their defaults, so that checkpoints from before them still fit. */
const optionalSpecs: ParamSpecs = {
  groupByLength: param.flag(false),
  validations: param.integer(0, 0, 100),
  validateQuantized: param.flag(false),
  attention: param.choice(...attentionChoices),
  embeddings: param.flag(false),
  f32Layers: param.text('', 'names of linear layers, with commas between them'),
};

/** Adapters start from zero, and take a higher rate. */
const loraLr = 5e-4;

const ratesOf = ({ kind }: Model, lora: number) => ({
  lr: lora > 0 ? loraLr : defaultsByKind[kind].lr,
  weightDecay: 0,
});

/** `model` need not have weights, and `address` tells it from others. */
export function planOf(request: FinetuneRequest, model: Model, address: string): FinetunePlan {
  const {
    method = 'int8',
    optimizer = 'flash-adamw',
    lora = 0,
    weights = 'f32',
    seed = 0,
    set = {},
  } = request;
  const defaults = defaultsByKind[model.kind];
  const { batch = defaults.batch, context = Math.min(defaults.context, model.context) } = request;
  checkChoice('the method', method, recipeNames);
  checkChoice('--weights', weights, weightTypes);
  if (weights !== 'f32' && lora === 0)
    throw badInput(`${weights} weights are frozen: add --lora RANK, or leave out --weights`);
  if (context > model.context)
    throw badInput(`--context ${context} is past the ${model.context} tokens that the model takes`);
  if (request.lr !== undefined && 'lr' in set) throw badInput('give --lr or --set lr, not both');
  const heldTypes = (bf16: boolean) =>
    param.choice<HeldType>(...(bf16 ? (['bf16', 'f32'] as const) : (['f32', 'bf16'] as const)));
  // Clipping and accumulation need all gradients at once. Without them, none has to be kept.
  const releases = !Number(set.clipNorm) && Number(set.microbatches ?? 1) === 1 && lora === 0;
  const specs = {
    ...trainerSpecs(ratesOf(model, lora), optimizer),
    gradientRelease: param.flag(releases),
    gradientDtype: heldTypes(method !== 'f32' && lora === 0 && !releases),
    activationDtype: heldTypes(method !== 'f32'),
    bits: param.integer(0, 0, 8),
    /** By default the config's own. */
    dropout: 'dropout' in set ? param.real(0, { below: 1 }) : param.text('', 'a rate'),
    valTokens: param.integer(defaults.valTokens, 1, 2 ** 30),
    ...optionalSpecs,
    ...(lora > 0 && { alpha: param.real(2 * lora) }),
    ...(model.kind === 'classifier'
      ? { text: param.text('', 'a column'), label: param.text('', 'a column') }
      : { raw: param.flag(false) }),
  };
  const given = request.lr === undefined ? set : { ...set, lr: request.lr };
  const resolved = Object.entries(resolveSettings('finetune', specs, optimizer, given)).filter(
    ([key, value]) => !(key in optionalSpecs) || value !== optionalSpecs[key].default,
  );
  const settings = {
    model: address,
    lora,
    weights,
    batch,
    context,
    ...Object.fromEntries(resolved),
  } as FinetuneSettings;
  return { task: 'finetune', method, optimizer: optimizer as OptimizerName, seed, settings };
}

/** The options of `loadModel`. */
export function buildOptionsOf({ seed, settings: { weights, dropout } }: FinetunePlan) {
  return { seed, weights, dropout: typeof dropout === 'number' ? dropout : undefined };
}

/** Adapts the blocks' linear layers. A classifier's head, and layers that are new, learn whole. */
export function addAdapters(
  model: Model,
  { seed, settings: { lora: rank, alpha } }: FinetunePlan,
  empty = false,
): void {
  if (rank === 0) return;
  const init = new Initializer(model.device, { seed, empty });
  addLora(init, model, { rank, alpha: Number(alpha), layers: model.projections });
  for (const [name, parameter] of model.parameters()) {
    const inHead = model.kind === 'classifier' && name.startsWith(`${model.layout.head}.`);
    if (inHead || model.untrained.includes(name)) parameter.needsGradient = true;
  }
}

/** Each call gives the layers new state. */
export function useMethod(model: Model, plan: FinetunePlan, steps: number): void {
  const { attention, embeddings, f32Layers } = plan.settings;
  const exempt = f32Layers ? String(f32Layers).split(',') : [];
  quantizeLayers(model, recipeOf(plan, steps, recipeTable[plan.method].pretrained), {
    attention: attention as QuantizeLayersOptions['attention'],
    // Pretrained tables need no cold start.
    embeddings: embeddings === true && { coldSteps: 0 },
    ...(exempt.length > 0 && {
      ends: true,
      layers: Object.fromEntries(exempt.map((name) => [name.trim(), 'f32'])),
    }),
  });
}

export function trainerOf(model: Model, plan: FinetunePlan, steps: number): Trainer {
  const { lora, gradientDtype, activationDtype } = plan.settings;
  const options = optimizerOptionsOf(plan, steps, ratesOf(model, lora));
  const trainer = new Trainer(model, plan.optimizer, {
    ...options,
    gradientDtype,
    activationDtype,
  });
  trainer.savesFrozen = false;
  return trainer;
}
