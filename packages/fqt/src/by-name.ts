import { badInput, checkChoice } from '@lowbit/core';
import { ampa } from './ampa/index.ts';
import { daint8 } from './daint8.ts';
import { exact } from './exact.ts';
import { hqLss } from './hq-lss/index.ts';
import { lbt } from './lbt/index.ts';
import { oneBit } from './one-bit/index.ts';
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
  f32: exact,
  qat,
  ptq,
  psq,
  bhq,
  daint8: () => daint8(),
  lbt: ({ bits }) => lbt({ bits, warmStart: true }),
  shiftquant: shiftQuant,
  ampa: ({ steps = 1000 }) => ampa({ steps }),
  'hq-lss': () => hqLss(),
  'one-bit': oneBit,
};

const withBits = ['ptq', 'psq', 'bhq', 'lbt', 'shiftquant', 'one-bit'];

export const recipeNames: readonly string[] = Object.keys(recipes);

/** The recipe of a `fqt/` workload or of `lowbit train --method`. Share it between a model's layers. */
export function recipeNamed(name: string, settings: RecipeSettings = {}): Recipe {
  checkChoice('the method', name, recipeNames);
  if (settings.bits !== undefined && !withBits.includes(name)) {
    throw badInput(`${name} has no choice of bits; ${withBits.join(', ')} have`);
  }
  return recipes[name](settings);
}
