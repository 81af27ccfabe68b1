// Dao and Gu, "Transformers are SSMs" (2024).
import type { Tensor } from '@lowbit/core';
import {
  Embedding,
  type Initializer,
  Mamba2Block,
  type Mamba2BlockOptions,
  type Module,
  RmsNorm,
  type Variable,
} from '@lowbit/nn';
import type { Config } from '../config.ts';
import { type CheckpointLayout, type Draw, Head, LanguageModel } from '../model.ts';

function blockOptionsOf(config: Config, width: number): Mamba2BlockOptions {
  config.onlyItems('architectures', ['Mamba2ForCausalLM', 'Mamba2Model']);
  config.choice('hidden_act', { silu: true, swish: true }, 'silu');
  const [expand, headDim] = [config.size('expand', 2), config.size('head_dim', 64)];
  const [heads, groups] = [config.size('num_heads', 128), config.size('n_groups', 8)];
  if (heads * headDim !== expand * width)
    throw config.unsupported('num_heads', 'num_heads * head_dim must be expand * hidden_size');
  if (heads % groups !== 0) throw config.unsupported('n_groups', 'it must divide num_heads');
  return {
    expand,
    headDim,
    groups,
    stateDim: config.size('state_size', 128),
    chunk: config.size('chunk_size', 256),
    kernelSize: config.size('conv_kernel', 4),
    bias: config.flag('use_bias', false),
    convBias: config.flag('use_conv_bias', true),
    eps: config.positive('layer_norm_epsilon', 1e-5),
    dtLimit: config.range('time_step_limit'),
  };
}

export class Mamba2 extends LanguageModel {
  readonly layout: CheckpointLayout = {
    className: 'Mamba2ForCausalLM',
    prefix: 'backbone',
    head: 'lm_head',
    // PEFT refuses the other projection, whose adapter mamba_ssm's fused kernel would skip.
    adaptable: /in_proj$/,
  };
  /** It has no positions. */
  readonly context = Infinity;
  readonly embeddings: Embedding;
  readonly layers: readonly Mamba2Block[];
  readonly norm_f: RmsNorm;
  readonly lm_head: Head;

  constructor(init: Initializer, config: Config) {
    super(init, config);
    const [width, length] = [config.size('hidden_size'), config.size('num_hidden_layers')];
    const options = blockOptionsOf(config, width);
    const deviation = config.positive('initializer_range', 0.1);
    const tied = config.flag('tie_word_embeddings', false);
    this.embeddings = new Embedding(init, config.size('vocab_size'), width, { deviation });
    this.layers = Array.from({ length }, () => new Mamba2Block(init, width, options));
    this.norm_f = new RmsNorm(init, width, { eps: options.eps });
    this.lm_head = new Head(init, this.embeddings, { tied, deviation });
  }

  get blocks(): readonly Module[] {
    return this.layers;
  }

  get tokens(): Embedding {
    return this.embeddings;
  }

  get position(): number {
    return this.layers.at(0)?.cache?.length ?? 0;
  }

  protected get finalNorm(): Module {
    return this.norm_f;
  }

  protected embed(ids: Tensor): Variable {
    return this.embeddings.forward(ids);
  }

  /** As in transformers: steps are log-uniform, and head `h` decays at the rate `h + 1`. */
  override drawOf(name: string, shape: readonly number[], config: Config): Draw | undefined {
    if (name.endsWith('.A_log')) return (_, head) => Math.log(head + 1);
    if (/(conv1d|out_proj)\.weight$/.test(name))
      return (uniform) => (2 * uniform - 1) / Math.sqrt(shape[shape.length - 1]);
    if (!name.endsWith('.dt_bias')) return undefined;
    const min = config.positive('time_step_min', 0.001);
    const max = config.positive('time_step_max', 0.1);
    return (uniform) => Math.log(Math.expm1(min * (max / min) ** uniform));
  }
}
