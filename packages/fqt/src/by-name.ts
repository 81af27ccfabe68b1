// The one table of recipes. The library, `lowbit train` and the `fqt/` workloads all read it.
import { badInput, checkInteger, checkOptions, isRecord } from '@lowbit/core';
import { ampa } from './ampa/index.ts';
import { ampaReport } from './ampa/scheduler.ts';
import { bf16 } from './bf16.ts';
import { blockInt8 } from './block-int8.ts';
import { daint8 } from './daint8.ts';
import { exact } from './exact.ts';
import { hqLss, pretrainedHqLssOptions } from './hq-lss/index.ts';
import { int8 } from './int8/index.ts';
import { lbt } from './lbt/index.ts';
import { oneBit } from './one-bit/index.ts';
import { checkArity, checkKind, checkName } from './options.ts';
import type { Recipe, ScheduledLayer } from './recipe.ts';
import { shiftQuant } from './shiftquant/index.ts';
import { bhq, psq, ptq, qat } from './statquant/index.ts';

export interface RecipeSettings {
  /** By default each method's own. */
  bits?: number;
  /** The length of the run, for AMPA. Default 1000. */
  steps?: number;
  /** Further options of the recipe's own function, such as `{ interval: 1 }` for `lbt`. */
  options?: object;
}

/** What a run that chose its own widths came to. */
export interface RecipeReport {
  /** The share of 8-bit training's bit operations that was saved. */
  bitOpsSaved: number;
  /** At the end of the run. */
  meanWeightBits: number;
}

export interface RecipeEntry {
  readonly summary: string;
  create(settings: RecipeSettings): Recipe;
  /** `create` passes `options` on. */
  readonly hasOptions?: boolean;
  /** What its products multiply, if not integer codes. */
  readonly arithmetic?: 'f32' | 'bf16';
  /** The default width, if there is a choice. */
  readonly bits?: number;
  /** It keeps only the signs of its inputs, so a model leaves out the ReLU before it. */
  readonly binary?: boolean;
  /** Its paper's networks normalize by `L1BatchNorm`. */
  readonly l1Norm?: boolean;
  /** For a recipe that chooses its own widths. */
  report?(layers: readonly ScheduledLayer[]): RecipeReport;
  /** In a linear layer its results are three products as they come, which are cheap to check. */
  readonly direct?: boolean;
  /** Gradients come from drawn rows, and a backend's rounding may move a draw to the next row. */
  readonly samples?: boolean;
  /** What it approximates, if that is not the f32 layer. */
  readonly ideal?: Recipe;
  /**
   * For a recipe whose first steps do other work than the later ones: the same without that
   * start. A workload measures one step, so it takes this.
   */
  readonly steady?: Pick<RecipeEntry, 'create' | 'bits'>;
  /**
   * Completes the options for a pretrained model. The recipe then sets itself up in two forward
   * passes before the first step.
   */
  readonly pretrained?: (options: object) => object;
}

type BuiltInRecipe =
  | 'f32'
  | 'bf16'
  | 'int8'
  | 'qat'
  | 'ptq'
  | 'psq'
  | 'bhq'
  | 'daint8'
  | 'lbt'
  | 'shiftquant'
  | 'ampa'
  | 'hq-lss'
  | 'one-bit';

/** The name of a recipe. Editors complete these names, and any string compiles. */
export type RecipeName = BuiltInRecipe | (string & {});

const recipes: Record<BuiltInRecipe, RecipeEntry> = {
  f32: {
    summary: "a layer's forward and backward pass in f32",
    create: () => exact(),
    arithmetic: 'f32',
    direct: true,
  },
  bf16: {
    summary: 'both passes on bf16 values, summed in f32',
    create: () => bf16(),
    arithmetic: 'bf16',
    direct: true,
  },
  int8: {
    summary: 'Hadamard blocks and row scales in all three products, for pretrained models',
    create: () => int8(),
    direct: true,
  },
  qat: { summary: 'an 8-bit forward pass, with f32 gradients', create: () => qat() },
  ptq: {
    summary: 'both passes in integers, with one scale for the gradient',
    create: ({ bits, options }) => ptq({ bits, ...options }),
    hasOptions: true,
    bits: 8,
    direct: true,
  },
  psq: {
    summary: "both passes in integers, with a scale for each sample's gradient",
    create: ({ bits, options }) => psq({ bits, ...options }),
    hasOptions: true,
    bits: 8,
    direct: true,
  },
  bhq: {
    summary: 'psq after mixing large and small samples',
    create: ({ bits, options }) => bhq({ bits, ...options }),
    hasOptions: true,
    bits: 8,
  },
  daint8: {
    summary: "8 bits, with a clipped scale for each channel's gradient",
    create: ({ options }) => daint8(options),
    hasOptions: true,
  },
  lbt: {
    summary: 'learned clips, and an interval that protects large gradients',
    create: ({ bits, options }) => lbt({ bits, warmStart: true, ...options }),
    hasOptions: true,
    bits: 4,
  },
  shiftquant: {
    summary: 'channel steps that differ by powers of two',
    create: ({ bits, options }) => shiftQuant({ bits, ...options }),
    hasOptions: true,
    bits: 4,
    l1Norm: true,
  },
  ampa: {
    summary: 'a layer at one rung of the ladder, scored once in 50 steps',
    create: ({ steps = 1000, options }) => ampa({ steps, ...options }),
    hasOptions: true,
    report(layers) {
      const { reductionRatio, meanWeightBits } = ampaReport(layers);
      return { bitOpsSaved: reductionRatio, meanWeightBits };
    },
    steady: { create: ({ bits = 4 }) => ampa({ steps: 1000, ladder: [bits] }), bits: 4 },
  },
  'hq-lss': {
    summary: '4 bits, with Hadamard blocks, learned steps and sampled gradients',
    create: ({ options }) => hqLss(options),
    hasOptions: true,
    samples: true,
    steady: { create: () => hqLss({ coldSteps: 0 }) },
    pretrained: pretrainedHqLssOptions,
  },
  'one-bit': {
    summary: 'signs, and pruned gradients of one bit on average',
    create: ({ bits, options }) => oneBit({ bits, ...options }),
    hasOptions: true,
    bits: 4,
    binary: true,
    samples: true,
    ideal: oneBit({ gradient: 'float', scaleRate: 0 }),
  },
};

export const recipeTable: Readonly<Record<string, RecipeEntry>> = recipes;

/** The names that `recipeNamed` takes. */
export const recipeNames: readonly string[] = Object.keys(recipeTable);

/** The recipe of `lowbit train --method`. Share it between a model's layers. */
export function recipeNamed(name: RecipeName, settings: RecipeSettings = {}): Recipe {
  checkArity('recipeNamed', arguments.length, 2);
  checkName('the method', name, recipeNames);
  checkOptions('recipeNamed', settings, ['bits', 'steps', 'options']);
  if (settings.steps !== undefined)
    checkInteger('steps', settings.steps, 1, Number.MAX_SAFE_INTEGER);
  const entry = recipeTable[name];
  if (settings.bits !== undefined && entry.bits === undefined) {
    const withBits = recipeNames.filter((other) => recipeTable[other].bits !== undefined);
    throw badInput(`${name} has no choice of bits; ${withBits.join(', ')} have`);
  }
  const { options = {} } = settings;
  checkKind('options', options, isRecord(options), 'an object');
  const [key] = Object.keys(options);
  if (key !== undefined && !entry.hasOptions)
    throw badInput(`${name} has no options, so it cannot take ${key}`);
  const twice = ['bits', 'steps'].find((setting) => setting in options);
  if (twice) throw badInput(`${twice} is a setting of its own, and none of the method's options`);
  return entry.create(settings);
}

/** Those that `eval` and `generate` take. The last has no quantized backward pass. @internal */
export const inferenceRecipeNames: readonly string[] = [...recipeNames, 'block-int8'];

/** A schedule of widths stays at its start. @internal */
export function inferenceRecipeNamed(name: string): Recipe {
  checkName('the method', name, inferenceRecipeNames);
  return name in recipeTable ? recipeNamed(name, { steps: 1 }) : blockInt8();
}
