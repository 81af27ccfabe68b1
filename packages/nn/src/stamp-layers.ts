// STaMP on a model's linear layers.
import {
  assign,
  badInput,
  checkChoice,
  checkInstance,
  checkOptions,
  type Device,
  dispose,
  lazy,
  reduce,
  type Tensor,
} from '@lowbit/core';
import { DataCache } from '@lowbit/core/data-cache';
import { checkArity } from '@lowbit/fqt/options';
import {
  smoothingFactors,
  Stamp,
  StampLinear,
  type StampLinearOptions,
  type StampOptions,
} from '@lowbit/sequence';
import { transformNames } from '@lowbit/sequence/stamp/transforms';
import { checkNoAdapter, chooseLinearLayers } from './adapters.ts';
import { checkNoInferenceForm, InferenceForm, observe } from './inference.ts';
import type { Linear } from './layers/products.ts';
import { checkModule, type Module } from './module.ts';
import type { Input } from './variable.ts';

export interface StampLayersOptions
  extends
    Pick<StampOptions, 'highRows' | 'exemptFirst'>,
    Omit<StampLinearOptions, 'bias' | 'smoothing'> {
  /** Their names in `model.modules()`. By default every `Linear`. */
  layers?: readonly string[];
  /** Default `haar`. */
  transform?: (typeof transformNames)[number];
  /** Serves the inputs of its own length, such as with a KLT basis or a grid. It must outlive the model. */
  stamp?: Stamp;
  /** Inputs of the model, from which each layer gets SmoothQuant's factors. */
  samples?: readonly Input[];
}

const stampKeys = ['transform', 'highRows', 'exemptFirst', 'stamp'] as const;
const linearKeys = ['weightBits', 'clipWeights', 'featureBlock', 'hadamardBlock'] as const;

/** The transforms of so many sequence lengths stay on the device. */
const maxCachedLengths = 8;

/** One `Stamp` for each length, which all layers share. */
function stampsFor(
  device: Device,
  { transform = 'haar', highRows, exemptFirst, stamp }: StampLayersOptions,
) {
  checkChoice('transform', transform, transformNames);
  if (stamp !== undefined) checkInstance('stamp', stamp, Stamp, 'a Stamp');
  const make = ([tokens]: number[]) =>
    new Stamp(device, { tokens, transform, highRows, exemptFirst });
  // Refuses wrong options now, and not at the first forward pass.
  make([2]).dispose();
  const cache = new DataCache(maxCachedLengths, make, (made) => made.dispose());
  return {
    of: (tokens: number) => (stamp?.tokens === tokens ? stamp : cache.get([tokens])),
    clear: () => cache.clear(),
  };
}

/** Fills `largest` with each input feature's greatest magnitude in each layer that the samples reach. */
function measureInputs(
  model: Module,
  samples: readonly Input[],
  layers: readonly Linear[],
  largest: Map<Linear, Tensor>,
): void {
  observe(model, samples, layers, (layer, { device, value }) => {
    const [, features] = layer.weight.shape;
    const most = largest.get(layer) ?? device.keep(device.zeros([1, features]));
    largest.set(layer, most);
    const rows = lazy(value.reshape([value.length / features, features]));
    assign(most, lazy(reduce('max', rows.abs(), [0])).max(most));
  });
}

function stampLinearOf(
  { weight, bias }: Linear,
  options: StampLinearOptions,
  largestInputs?: Tensor,
) {
  return weight.device.scope(() => {
    const weights = weight.value;
    const smoothing = largestInputs && smoothingFactors(weights, [largestInputs]);
    return new StampLinear(weights, { ...options, bias: bias?.value, smoothing });
  });
}

/**
 * Quantizes linear layers by STaMP, for inference. Each mixes its input `[..., tokens, features]`
 * along the tokens, of which there may be any number.
 */
export function stampLayers<M extends Module>(model: M, options: StampLayersOptions = {}): M {
  checkArity('stampLayers', arguments.length, 2);
  checkModule(model);
  checkOptions('stampLayers', options, ['layers', 'samples', ...stampKeys, ...linearKeys]);
  const { samples, weightBits = 4, clipWeights, featureBlock, hadamardBlock } = options;
  const chosen = chooseLinearLayers('stampLayers', model, options.layers);
  const layers = chosen.map(([, layer]) => layer);
  checkNoInferenceForm(model, layers, 'it cannot be quantized again');
  for (const [name, layer] of chosen) checkNoAdapter(name, layer);
  const { device } = layers[0].weight;
  if (layers.some(({ weight }) => weight.device !== device))
    throw badInput('the layers of one call of stampLayers must share a device');
  const stamps = stampsFor(device, options);
  const settings = {
    weightBits,
    featureBlock: featureBlock ?? 0,
    hadamardBlock: hadamardBlock ?? 0,
  };
  // All are made first, so that a refusal leaves the model as it was.
  const products: StampLinear[] = [];
  const largest = new Map<Linear, Tensor>();
  try {
    if (samples !== undefined) measureInputs(model, samples, layers, largest);
    const own = { weightBits, clipWeights, featureBlock, hadamardBlock };
    for (const layer of layers) products.push(stampLinearOf(layer, own, largest.get(layer)));
  } catch (error) {
    for (const product of products) product.dispose();
    throw error;
  } finally {
    dispose([...largest.values()]);
  }
  for (const [index, [name, layer]] of chosen.entries()) {
    const product = products[index];
    layer.useRecipe(undefined);
    layer.inference = new InferenceForm(name, layer, {
      method: 'STaMP',
      tensors: product.tensors,
      settings,
      forward(x) {
        if (x.shape.length !== 1) return product.forward(x, stamps.of(x.shape.at(-2) ?? 1));
        const y = product.forward(x.reshape([1, x.length]), stamps.of(1));
        return y.reshape([y.length]);
      },
      dispose() {
        product.dispose();
        stamps.clear();
      },
    });
  }
  return model;
}
