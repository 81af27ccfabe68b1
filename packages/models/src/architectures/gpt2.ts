// Radford et al., "Language Models are Unsupervised Multitask Learners" (2019).
import type { Tensor } from '@lowbit/core';
import {
  add,
  Attention,
  Dropout,
  Embedding,
  type Initializer,
  type Input,
  LayerNorm,
  Linear,
  Module,
  reshape,
  scoped,
  slice,
  type Variable,
} from '@lowbit/nn';
import type { Activation, Config } from '../config.ts';
import { Head, LanguageModel, positionIds } from '../model.ts';

function settingsOf(config: Config) {
  config.onlyItems('architectures', ['GPT2LMHeadModel', 'GPT2Model']);
  config.only({ add_cross_attention: false });
  const width = config.size('n_embd', 768);
  return {
    width,
    inner: config.size('n_inner', 4 * width),
    heads: config.size('n_head', 12),
    activation: config.activation('activation_function', 'gelu_new'),
    eps: config.positive('layer_norm_epsilon', 1e-5),
    deviation: config.positive('initializer_range', 0.02),
    scaled: config.flag('scale_attn_weights', true),
    scaledByLayer: config.flag('scale_attn_by_inverse_layer_idx', false),
    attentionDropout: config.rate('attn_pdrop', 0.1),
    dropout: config.rate('resid_pdrop', 0.1),
  };
}

type Settings = ReturnType<typeof settingsOf>;

class Gpt2Attention extends Module {
  readonly c_attn: Linear;
  readonly attention: Attention;
  readonly c_proj: Linear;

  constructor(init: Initializer, settings: Settings, layer: number) {
    super();
    const { width, heads, deviation, scaled, scaledByLayer, attentionDropout: dropout } = settings;
    const scale = (scaled ? (width / heads) ** -0.5 : 1) / (scaledByLayer ? layer + 1 : 1);
    this.c_attn = new Linear(init, width, 3 * width, { deviation });
    this.attention = new Attention(init, width, { heads, causal: true, scale, dropout });
    this.c_proj = new Linear(init, width, width, { deviation });
  }

  forward(x: Input): Variable {
    const width = x.shape[2];
    const mixed = scoped(x.device, () => {
      const all = reshape(this.c_attn.forward(x), x.shape.with(2, 3 * width));
      const [q, k, v] = [0, 1, 2].map((part) => slice(all, 2, part * width, (part + 1) * width));
      return this.attention.forward(q, k, v);
    });
    return this.c_proj.forward(mixed);
  }
}

class Gpt2Mlp extends Module {
  readonly c_fc: Linear;
  readonly c_proj: Linear;
  readonly #activation: Activation;

  constructor(init: Initializer, { width, inner, activation, deviation }: Settings) {
    super();
    this.c_fc = new Linear(init, width, inner, { deviation });
    this.c_proj = new Linear(init, inner, width, { deviation });
    this.#activation = activation;
  }

  forward(x: Input): Variable {
    return this.c_proj.forward(scoped(x.device, () => this.#activation(this.c_fc.forward(x))));
  }
}

class Gpt2Block extends Module {
  readonly ln_1: LayerNorm;
  readonly attn: Gpt2Attention;
  readonly ln_2: LayerNorm;
  readonly mlp: Gpt2Mlp;
  readonly dropout: Dropout;

  constructor(init: Initializer, settings: Settings, layer: number) {
    super();
    const { width, eps } = settings;
    this.ln_1 = new LayerNorm(init, width, { eps });
    this.attn = new Gpt2Attention(init, settings, layer);
    this.ln_2 = new LayerNorm(init, width, { eps });
    this.mlp = new Gpt2Mlp(init, settings);
    this.dropout = new Dropout(init, settings.dropout);
  }

  forward(input: Input): Variable {
    const residual = (x: Input, norm: Module, layer: Module) =>
      scoped(x.device, () => add(x, this.dropout.forward(layer.forward(norm.forward(x)))));
    return residual(residual(input, this.ln_1, this.attn), this.ln_2, this.mlp);
  }
}

export class Gpt2 extends LanguageModel {
  readonly layout = {
    className: 'GPT2LMHeadModel',
    prefix: 'transformer',
    head: 'lm_head',
    transposed: /\.c_(attn|proj|fc)\.weight$/,
    ignored: /\.attn\.(masked_)?bias$/,
  };
  readonly context: number;
  readonly wte: Embedding;
  readonly wpe: Embedding;
  readonly drop: Dropout;
  readonly h: readonly Gpt2Block[];
  readonly ln_f: LayerNorm;
  readonly lm_head: Head;

  constructor(init: Initializer, config: Config) {
    super(init, config);
    const settings = settingsOf(config);
    const { width, eps, deviation } = settings;
    const tied = config.flag('tie_word_embeddings', true);
    this.context = config.size('n_positions', 1024);
    this.wte = new Embedding(init, config.size('vocab_size', 50257), width, { deviation });
    this.wpe = new Embedding(init, this.context, width, { deviation });
    this.drop = new Dropout(init, config.rate('embd_pdrop', 0.1));
    const length = config.size('n_layer', 12);
    this.h = Array.from({ length }, (_, layer) => new Gpt2Block(init, settings, layer));
    this.ln_f = new LayerNorm(init, width, { eps });
    this.lm_head = new Head(init, this.wte, { tied, deviation });
  }

  get blocks(): readonly Module[] {
    return this.h;
  }

  get tokens(): Embedding {
    return this.wte;
  }

  get position(): number {
    return this.h.at(0)?.attn.attention.position ?? 0;
  }

  protected get finalNorm(): Module {
    return this.ln_f;
  }

  protected embed(ids: Tensor, start: number): Variable {
    return this.drop.forward(add(this.wte.forward(ids), this.wpe.forward(positionIds(ids, start))));
  }
}
