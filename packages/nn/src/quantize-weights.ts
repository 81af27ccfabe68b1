// Swaps the weights of a model's linear layers and embeddings for another stored form.
import {
  assign,
  badInput,
  checkChoice,
  checkInteger,
  checkOptions,
  dispose,
  lazy,
  maxElements,
  reduce,
  type Tensor,
  type WeightFormat,
} from '@lowbit/core';
import { checkArity, checkKind, checkName } from '@lowbit/fqt/options';
import { observe } from './inference.ts';
import { Embedding } from './layers/embedding.ts';
import { Linear } from './layers/products.ts';
import { checkModule, type Module } from './module.ts';
import type { Input, Parameter } from './variable.ts';

export const weightTypes = ['f32', 'bf16', 'int8', 'int4'] as const;
export type WeightType = (typeof weightTypes)[number];

export interface QuantizeWeightsOptions {
  /** How many weights in a row share a scale. Default: all for `int8`, and 32 for `int4`. */
  groupSize?: number;
  /** Their names in `model.modules()`. By default every `Linear` and `Embedding`. */
  layers?: readonly string[];
  /** For `int4`: inputs of the model. Each `Linear` is rounded best where its own inputs are large. */
  samples?: readonly Input[];
}

function formatOf(type: WeightType, groupSize: number | undefined): WeightFormat {
  checkChoice('the type of the weights', type, weightTypes);
  if (groupSize !== undefined) checkInteger('groupSize', groupSize, 1, maxElements);
  if (type === 'int4') return { kind: 'affine', bits: 4, per: { block: groupSize ?? 32 } };
  if (type === 'int8')
    return { kind: 'symmetric', bits: 8, per: groupSize ? { block: groupSize } : 'row' };
  if (groupSize !== undefined) throw badInput(`groupSize is for int8 and int4, not ${type}`);
  return type;
}

/** Fills `importance` with each input feature's sum of squares, for the weights that the samples reach. */
function measureInputs(
  model: Module,
  samples: readonly Input[],
  importance: Map<Parameter, Tensor>,
) {
  const layers = [...model.modules().values()].filter((layer) => layer instanceof Linear);
  observe(model, samples, layers, ({ weight }, input) => {
    const { device, shape } = weight;
    const sums = importance.get(weight) ?? device.keep(device.zeros([1, shape[1]]));
    importance.set(weight, sums);
    device.scope(() => {
      const rows = input.value.reshape([input.value.length / shape[1], shape[1]]);
      assign(sums, lazy(reduce('sum', lazy(rows).square(), [0])).add(sums));
    });
  });
}

/**
 * Rounds the weights of `Linear` and `Embedding` layers to `type`, one at a time, and freezes them
 * unless that is f32. Weights that have not been loaded get that form when they are.
 */
export function quantizeWeights<M extends Module>(
  model: M,
  type: WeightType,
  options: QuantizeWeightsOptions = {},
): M {
  checkArity('quantizeWeights', arguments.length, 3);
  checkModule(model);
  checkOptions('quantizeWeights', options, ['groupSize', 'layers', 'samples']);
  const format = formatOf(type, options.groupSize);
  const all = [...model.modules()].flatMap(([name, layer]) =>
    layer instanceof Linear || layer instanceof Embedding ? [{ name, weight: layer.weight }] : [],
  );
  const known = all.map(({ name }) => name);
  const { layers: names = known } = options;
  checkKind('layers', names, Array.isArray(names), 'a list of names');
  if (names.length === 0) throw badInput('quantizeWeights needs a Linear or an Embedding layer');
  for (const name of names) checkName('the name of a Linear or an Embedding', name, known);
  const { samples } = options;
  if (samples !== undefined && type !== 'int4') throw badInput(`samples are for int4, not ${type}`);
  const importance = new Map<Parameter, Tensor>();
  try {
    if (samples !== undefined) measureInputs(model, samples, importance);
    for (const { weight } of all.filter(({ name }) => names.includes(name))) {
      weight.convertTo(format, importance.get(weight));
      // The next layer's codes can then take the memory of this one's old weights.
      if (weight.loaded) weight.device.trim();
    }
  } finally {
    dispose([...importance.values()]);
  }
  return model;
}
