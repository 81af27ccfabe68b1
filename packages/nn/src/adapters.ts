// Puts low-rank adapters on a model's linear layers, and folds them in.
import { badInput } from '@lowbit/core';
import { checkArity, checkKind, checkName } from '@lowbit/fqt/options';
import { checkNoInferenceForm } from './inference.ts';
import { Lora, loraKeys, type LoraOptions, loraSettings } from './layers/lora.ts';
import { Linear } from './layers/products.ts';
import { checkLayer, checkModule, type Initializer, type Module } from './module.ts';

export interface AddLoraOptions extends LoraOptions {
  /** Their names in `model.modules()`. By default every `Linear`. */
  layers?: readonly string[];
}

const linearLayersOf = (model: Module) =>
  new Map(
    [...model.modules()].filter((pair): pair is [string, Linear] => pair[1] instanceof Linear),
  );

/** The linear layers of these names, by default all. `subject` needs at least one. */
export function chooseLinearLayers(
  subject: string,
  model: Module,
  given?: readonly string[],
): [name: string, layer: Linear][] {
  const all = linearLayersOf(model);
  const names = given === undefined ? [...all.keys()] : given;
  checkKind('layers', names, Array.isArray(names), 'a list of names');
  if (names.length === 0) throw badInput(`${subject} needs a Linear layer`);
  for (const name of names) checkName('the name of a linear layer', name, [...all.keys()]);
  return [...all].filter(([name]) => names.includes(name));
}

export function checkNoAdapter(name: string, { lora }: Linear): void {
  if (lora) throw badInput(`${name || 'the layer'} has an adapter already: mergeLora first`);
}

/** Gives linear layers a `lora`, and freezes every parameter that is not an adapter's. */
export function addLora<M extends Module>(
  init: Initializer,
  model: M,
  options: AddLoraOptions = {},
): M {
  // All is checked first, so that a refusal leaves the model as it was.
  checkLayer('addLora', [arguments.length, 3], init, options, [...loraKeys, 'layers']);
  checkModule(model);
  const { layers: names, ...settings } = options;
  const chosen = chooseLinearLayers('addLora', model, names);
  for (const [name, layer] of chosen) {
    const { weight } = layer;
    checkNoAdapter(name, layer);
    checkNoInferenceForm(model, [layer], 'it takes no adapter');
    if (weight.device !== init.device)
      throw badInput(`${name || 'the layer'} is on another device than the initializer`);
    loraSettings(weight.shape[1], weight.shape[0], settings);
  }
  const earlier = new Set(
    [...linearLayersOf(model).values()].flatMap(({ lora }) => [lora?.down, lora?.up]),
  );
  for (const parameter of model.parameters().values())
    if (!earlier.has(parameter)) parameter.needsGradient = false;
  for (const [, layer] of chosen) {
    const [outputs, inputs] = layer.weight.shape;
    layer.lora = new Lora(init, inputs, outputs, settings);
  }
  return model;
}

/** Adds each adapter into its layer's weights, which become f32 and stay frozen, and frees it. */
export function mergeLora<M extends Module>(model: M): M {
  checkArity('mergeLora', arguments.length, 1);
  checkModule(model);
  const adapted = [...linearLayersOf(model)].filter(([, { lora }]) => lora);
  const modules = [...model.modules().values()];
  for (const [name, { weight }] of adapted) {
    const users = modules.filter((module) => Object.values(module).flat(Infinity).includes(weight));
    if (users.length > 1)
      throw badInput(`${name} shares its weights with another module, which a merge would change`);
  }
  for (const [, layer] of adapted) {
    const lora = layer.lora as Lora;
    layer.weight.store((weights) => lora.addedTo(weights));
    lora.dispose();
    layer.lora = undefined;
  }
  return model;
}
