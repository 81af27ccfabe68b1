import { checkChoice } from '@lowbit/core';
import { exact } from './exact.ts';
import type { Recipe } from './recipe.ts';
import { psq, ptq, qat } from './statquant.ts';

/** What any recipe may be told. Each takes what applies to it. */
export interface RecipeSettings {
  /** By default each method's own. */
  bits?: number;
  /** The length of the run, for schedulers. */
  steps?: number;
}

const recipes: Record<string, (settings: RecipeSettings) => Recipe> = {
  f32: exact,
  qat,
  ptq,
  psq,
};

export const recipeNames: readonly string[] = Object.keys(recipes);

/** The recipe of a `fqt/` workload or of `lowbit train --method`. Share it between a model's layers. */
export function recipeNamed(name: string, settings: RecipeSettings = {}): Recipe {
  checkChoice('the method', name, recipeNames);
  return recipes[name](settings);
}
