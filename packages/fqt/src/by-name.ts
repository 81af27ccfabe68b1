import { badInput, checkInteger, checkOptions } from '@lowbit/core';
import { ampa } from './ampa/index.ts';
import { daint8 } from './daint8.ts';
import { exact } from './exact.ts';
import { hqLss } from './hq-lss/index.ts';
import { lbt } from './lbt/index.ts';
import { oneBit } from './one-bit/index.ts';
import { checkArity, checkName } from './options.ts';
import type { Recipe } from './recipe.ts';
import { shiftQuant } from './shiftquant/index.ts';
import { bhq, psq, ptq, qat } from './statquant/index.ts';

export interface RecipeSettings {
  /** By default each method's own. */
  bits?: number;
  /** The length of the run, for AMPA. Default 1000. */
  steps?: number;
}

const recipes: Record<string, (settings: RecipeSettings) => Recipe> = {
  f32: () => exact(),
  qat: () => qat(),
  ptq: ({ bits }) => ptq({ bits }),
  psq: ({ bits }) => psq({ bits }),
  bhq: ({ bits }) => bhq({ bits }),
  daint8: () => daint8(),
  lbt: ({ bits }) => lbt({ bits, warmStart: true }),
  shiftquant: ({ bits }) => shiftQuant({ bits }),
  ampa: ({ steps = 1000 }) => ampa({ steps }),
  'hq-lss': () => hqLss(),
  'one-bit': ({ bits }) => oneBit({ bits }),
};

const withBits = ['ptq', 'psq', 'bhq', 'lbt', 'shiftquant', 'one-bit'];

export const recipeNames: readonly string[] = Object.keys(recipes);

/** The recipe of a `fqt/` workload or of `lowbit train --method`. Share it between a model's layers. */
export function recipeNamed(name: string, settings: RecipeSettings = {}): Recipe {
  checkArity('recipeNamed', arguments.length, 2);
  checkName('the method', name, recipeNames);
  checkOptions('recipeNamed', settings, ['bits', 'steps']);
  if (settings.steps !== undefined)
    checkInteger('steps', settings.steps, 1, Number.MAX_SAFE_INTEGER);
  if (settings.bits !== undefined && !withBits.includes(name)) {
    throw badInput(`${name} has no choice of bits; ${withBits.join(', ')} have`);
  }
  return recipes[name](settings);
}
