import { badInput, checkChoice, checkOptions, isRecord } from '@lowbit/core';
import {
  checkedRecipe,
  checkLsqOptions,
  type LsqOptions,
  type Recipe,
  type RecipeName,
  recipeNamed,
} from '@lowbit/fqt';
import { checkArity, checkFlags, checkKind, checkName } from '@lowbit/fqt/options';
import { dropInferenceForms } from './inference.ts';
import { AttentionLayer } from './layers/attention-layer.ts';
import { Embedding } from './layers/embedding.ts';
import { OutputHead } from './layers/output-head.ts';
import { ProductLayer } from './layers/products.ts';
import { Quantizable, type Quantizer } from './layers/quantizable.ts';
import { checkModule, type Module } from './module.ts';

export const attentionChoices = ['none', 'scores', 'both'] as const;

export interface QuantizeLayersOptions {
  /** Other recipes for some layers, by their names in `model.modules()`. `'f32'` opts one out. */
  layers?: Readonly<Record<string, Recipe | RecipeName>>;
  /**
   * Quantizes the first and the last layer too, and under `int8` a language model's head. By default
   * true for `int8` alone, as most papers leave them in f32.
   */
  ends?: boolean;
  /** Which of attention's two products a recipe with a batched form takes too. Default `none`. */
  attention?: (typeof attentionChoices)[number];
  /** Rounds embeddings to 4 bits with a learned step. Default false. */
  embeddings?: boolean | LsqOptions;
}

/** Of all the layers that do not compute in f32. */
export function quantizersOf(model: Module): Quantizer[] {
  return quantizersIn([...model.modules().values()]);
}

export function quantizersIn(modules: readonly Module[]): Quantizer[] {
  return modules.flatMap((module) =>
    module instanceof Quantizable ? ((module as Quantizable).quantized ?? []) : [],
  );
}

export function productLayersOf(model: Module): [name: string, layer: ProductLayer][] {
  return [...model.modules()].filter(
    (pair): pair is [string, ProductLayer] => pair[1] instanceof ProductLayer,
  );
}

/** Turns a model's linear and convolution layers over to a recipe, or to the recipe of a name. */
export function quantizeLayers<M extends Module>(
  model: M,
  recipe: Recipe | RecipeName,
  options: QuantizeLayersOptions = {},
): M {
  // All is checked first, so that a refusal leaves every layer as it was.
  checkArity('quantizeLayers', arguments.length, 3);
  checkModule(model);
  checkOptions('quantizeLayers', options, ['layers', 'ends', 'attention', 'embeddings']);
  const { layers = {}, attention = 'none', embeddings = false } = options;
  checkKind(
    'layers',
    layers,
    isRecord(layers) && !(layers instanceof Map),
    'an object of recipes by name',
  );
  if (typeof embeddings !== 'boolean') checkLsqOptions('embeddings', embeddings);
  const resolved = (given: Recipe | RecipeName) =>
    typeof given === 'string' ? recipeNamed(given) : checkedRecipe(given);
  const all = productLayersOf(model);
  const names = all.map(([name]) => name);
  const shared = resolved(recipe);
  const { ends = shared.head !== undefined } = options;
  checkFlags({ ends });
  const overrides = new Map(Object.entries(layers).map(([name, given]) => [name, resolved(given)]));
  for (const name of overrides.keys()) checkName('the name of a layer', name, names);
  checkChoice('attention', attention, attentionChoices);
  if (attention !== 'none' && !shared.batched && shared.name !== 'f32') {
    throw badInput(`${shared.name} has no batched form, so it cannot take attention's products`);
  }
  dropInferenceForms(model);
  all.forEach(([name, layer], index) => {
    const exempt = !ends && (index === 0 || index === all.length - 1);
    const chosen = overrides.get(name) ?? (exempt ? undefined : shared);
    layer.useRecipe(chosen?.name === 'f32' ? undefined : chosen, index);
  });
  const batched = attention !== 'none' && shared.batched ? shared : undefined;
  let stream = all.length;
  for (const module of model.modules().values()) {
    if (module instanceof OutputHead) module.useRecipe(ends ? shared : undefined, stream++);
    if (module instanceof Embedding)
      module.useLsq(embeddings === true ? {} : embeddings || undefined);
    if (!(module instanceof AttentionLayer)) continue;
    module.scores.useRecipe(batched, stream++);
    module.mixing.useRecipe(attention === 'both' ? batched : undefined, stream++);
  }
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
