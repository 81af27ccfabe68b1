import { checkChoice } from '@lowbit/core';
import { type Recipe, recipeNamed } from '@lowbit/fqt';
import { ProductLayer } from './layers/products.ts';
import type { Module } from './module.ts';

export interface QuantizeLayersOptions {
  /** Other recipes for some layers, by their names in `model.modules()`. `'f32'` opts one out. */
  layers?: Readonly<Record<string, Recipe | string>>;
  /** Quantizes the first and the last layer too. Most papers leave them in f32, as the default does. */
  ends?: boolean;
}

export function productLayersOf(model: Module): [name: string, layer: ProductLayer][] {
  return [...model.modules()].filter(
    (pair): pair is [string, ProductLayer] => pair[1] instanceof ProductLayer,
  );
}

/** Turns a model's linear and convolution layers over to a recipe, or to the recipe of a name. */
export function quantizeLayers<M extends Module>(
  model: M,
  recipe: Recipe | string,
  { layers = {}, ends = false }: QuantizeLayersOptions = {},
): M {
  const resolved = (given: Recipe | string) =>
    typeof given === 'string' ? recipeNamed(given) : given;
  const all = productLayersOf(model);
  const names = all.map(([name]) => name);
  const shared = resolved(recipe);
  const overrides = new Map(Object.entries(layers).map(([name, given]) => [name, resolved(given)]));
  for (const name of overrides.keys()) checkChoice('the name of a layer', name, names);
  all.forEach(([name, layer], index) => {
    const exempt = !ends && (index === 0 || index === all.length - 1);
    const chosen = overrides.get(name) ?? (exempt ? undefined : shared);
    layer.useRecipe(chosen?.name === 'f32' ? undefined : chosen, index);
  });
  return model;
}

/** The share of the last forward pass's multiply-adds, in those layers, that a recipe computed. */
export function quantizedWorkShare(model: Module): number {
  let [quantized, total] = [0, 0];
  for (const [, layer] of productLayersOf(model)) {
    total += layer.multiplyAdds;
    if (layer.quantized) quantized += layer.multiplyAdds;
  }
  return total && quantized / total;
}
