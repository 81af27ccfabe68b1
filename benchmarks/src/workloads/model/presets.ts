// Llama models of real shapes, whose weights come from their names. Nothing is downloaded.
import { assign, type Device, StoredWeights, uniform } from '@lowbit/core';
import type { LanguageModel } from '@lowbit/models/shared';
import { emptyModel } from '@lowbit/models/build';
import { Config } from '@lowbit/models/config';
import { addLora, Initializer, type WeightType } from '@lowbit/nn';

type Sizes = Record<'layers' | 'width' | 'inner' | 'heads' | 'kvHeads' | 'vocabulary', number>;
export type Preset = Sizes & { tied: boolean };

const preset = (
  [layers, width, inner, heads, kvHeads, vocabulary]: readonly number[],
  tied = true,
): Preset => ({ layers, width, inner, heads, kvHeads, vocabulary, tied });

/** The smallest first. */
export const presets = {
  tiny: preset([2, 64, 96, 4, 2, 512]),
  small: preset([2, 384, 1024, 6, 2, 2048]),
  'smollm2-135m': preset([30, 576, 1536, 9, 3, 49_152]),
  'smollm2-360m': preset([32, 960, 2560, 15, 5, 49_152]),
  'tinyllama-1.1b': preset([22, 2048, 5632, 32, 4, 32_000], false),
};

export type PresetName = keyof typeof presets;
export const presetNames = Object.keys(presets) as PresetName[];

/** What all presets share. The peers are given these too. */
export const constants = { eps: 1e-5, theta: 10_000, range: 0.02 * Math.sqrt(12), loraRank: 16 };

/** The weights that each token is multiplied by. */
export function weightCounts({ layers, width, inner, heads, kvHeads, vocabulary }: Preset) {
  const projections = 2 * width * width * (1 + kvHeads / heads) + 3 * width * inner;
  return { blocks: layers * projections, head: vocabulary * width };
}

const streamOf = (name: string) =>
  [...name].reduce((hash, letter) => (Math.imul(hash, 31) + letter.charCodeAt(0)) >>> 0, 0);

/**
 * Fills the parameters that are empty, on the device. Matrices are uniform with a std of 0.02, and
 * exact in bf16, as published checkpoints are. torch_model.py repeats this.
 */
function fill(model: LanguageModel): void {
  const { device } = model;
  for (const [name, parameter] of model.parameters()) {
    if (parameter.loaded) continue;
    const { shape, format } = parameter;
    const drawn = uniform({ seed: 0, stream: streamOf(name) }).sub(0.5);
    parameter.replace(() => {
      const values = device.empty(shape, 'bf16');
      assign(values, shape.length === 1 ? 1 : drawn.mul(constants.range));
      return StoredWeights.of(values).convertedTo(format);
    });
  }
}

export interface PresetOptions {
  weights: WeightType;
  context: number;
  /** Freezes the model, and adds an adapter to each projection. */
  lora?: boolean;
  /** Of stochastic rounding. */
  seed: number;
}

export function presetModel(device: Device, name: PresetName, options: PresetOptions) {
  const { layers, width, inner, heads, kvHeads, vocabulary, tied } = presets[name];
  const { weights, context, lora, seed } = options;
  const json = {
    model_type: 'llama',
    num_hidden_layers: layers,
    hidden_size: width,
    intermediate_size: inner,
    num_attention_heads: heads,
    num_key_value_heads: kvHeads,
    vocab_size: vocabulary,
    tie_word_embeddings: tied,
    max_position_embeddings: context,
    rms_norm_eps: constants.eps,
    rope_theta: constants.theta,
  };
  const model = emptyModel(device, new Config(json, name), { seed, weights }) as LanguageModel;
  fill(model);
  if (lora) {
    const init = new Initializer(device, { empty: true });
    addLora(init, model, { rank: constants.loraRank, layers: model.projections });
    fill(model);
  }
  return model;
}
