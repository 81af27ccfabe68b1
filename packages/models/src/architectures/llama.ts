// Touvron et al., "LLaMA: Open and Efficient Foundation Language Models" (2023). SmolLM2 is one, and
// Qwen2 adds biases to the queries, keys and values.
import { Rope } from '@lowbit/attention';
import type { Tensor } from '@lowbit/core';
import {
  add,
  Attention,
  Embedding,
  type Initializer,
  type Input,
  Linear,
  Module,
  mul,
  RmsNorm,
  scoped,
  silu,
  swiglu,
  type Variable,
} from '@lowbit/nn';
import type { Activation, Config } from '../config.ts';
import { type CheckpointLayout, Head, LanguageModel } from '../model.ts';
import { ropeFrequencies } from '../rope-scaling.ts';

function settingsOf(config: Config) {
  const isQwen = config.text('model_type') === 'qwen2';
  const family = isQwen ? 'Qwen2' : 'Llama';
  config.onlyItems('architectures', [`${family}ForCausalLM`, `${family}Model`]);
  config.onlyItems('layer_types', ['full_attention']);
  config.only(isQwen ? { use_sliding_window: false } : { sliding_window: null });
  const [width, heads] = [config.size('hidden_size'), config.size('num_attention_heads')];
  const attentionBias = !isQwen && config.flag('attention_bias', false);
  return {
    className: `${family}ForCausalLM`,
    context: config.size('max_position_embeddings', isQwen ? 32768 : 2048),
    width,
    inner: config.size('intermediate_size'),
    heads,
    kvHeads: config.size('num_key_value_heads', heads),
    dim: config.size('head_dim', Math.floor(width / heads)),
    inputBias: isQwen || attentionBias,
    outputBias: attentionBias,
    mlpBias: !isQwen && config.flag('mlp_bias', false),
    activation: config.activation('hidden_act', 'silu'),
    eps: config.positive('rms_norm_eps', 1e-6),
    deviation: config.positive('initializer_range', 0.02),
    dropout: config.rate('attention_dropout', 0),
  };
}

type Settings = ReturnType<typeof settingsOf>;

class LlamaAttention extends Module {
  readonly q_proj: Linear;
  readonly k_proj: Linear;
  readonly v_proj: Linear;
  readonly attention: Attention;
  readonly o_proj: Linear;

  constructor(init: Initializer, settings: Settings, rope: Rope) {
    super();
    const { width, heads, kvHeads, dim, deviation, dropout } = settings;
    const options = { bias: settings.inputBias, deviation };
    this.q_proj = new Linear(init, width, heads * dim, options);
    this.k_proj = new Linear(init, width, kvHeads * dim, options);
    this.v_proj = new Linear(init, width, kvHeads * dim, options);
    const scoring = { heads, kvHeads, causal: true, rope, dropout };
    this.attention = new Attention(init, heads * dim, scoring);
    this.o_proj = new Linear(init, heads * dim, width, { bias: settings.outputBias, deviation });
  }

  forward(x: Input): Variable {
    const mixed = scoped(x.device, () => {
      const [q, k, v] = [this.q_proj, this.k_proj, this.v_proj].map((layer) => layer.forward(x));
      return this.attention.forward(q, k, v);
    });
    return this.o_proj.forward(mixed);
  }
}

class LlamaMlp extends Module {
  readonly gate_proj: Linear;
  readonly up_proj: Linear;
  readonly down_proj: Linear;
  readonly #activation: Activation;

  constructor(init: Initializer, { width, inner, mlpBias, activation, deviation }: Settings) {
    super();
    const options = { bias: mlpBias, deviation };
    this.gate_proj = new Linear(init, width, inner, options);
    this.up_proj = new Linear(init, width, inner, options);
    this.down_proj = new Linear(init, inner, width, options);
    this.#activation = activation;
  }

  forward(x: Input): Variable {
    const gated = scoped(x.device, () => {
      const [gate, up] = [this.gate_proj.forward(x), this.up_proj.forward(x)];
      return this.#activation === silu ? swiglu(gate, up) : mul(this.#activation(gate), up);
    });
    return this.down_proj.forward(gated);
  }
}

class LlamaBlock extends Module {
  readonly input_layernorm: RmsNorm;
  readonly self_attn: LlamaAttention;
  readonly post_attention_layernorm: RmsNorm;
  readonly mlp: LlamaMlp;

  constructor(init: Initializer, settings: Settings, rope: Rope) {
    super();
    const { width, eps } = settings;
    this.input_layernorm = new RmsNorm(init, width, { eps });
    this.self_attn = new LlamaAttention(init, settings, rope);
    this.post_attention_layernorm = new RmsNorm(init, width, { eps });
    this.mlp = new LlamaMlp(init, settings);
  }

  forward(input: Input): Variable {
    const residual = (x: Input, norm: Module, layer: Module) =>
      scoped(x.device, () => add(x, layer.forward(norm.forward(x))));
    const attended = residual(input, this.input_layernorm, this.self_attn);
    return residual(attended, this.post_attention_layernorm, this.mlp);
  }
}

export class Llama extends LanguageModel {
  readonly layout: CheckpointLayout;
  readonly context: number;
  readonly embed_tokens: Embedding;
  readonly layers: readonly LlamaBlock[];
  readonly norm: RmsNorm;
  readonly lm_head: Head;
  readonly #rope: Rope;

  constructor(init: Initializer, config: Config) {
    super(init, config);
    const settings = settingsOf(config);
    const { className, context, width, dim, eps, deviation } = settings;
    const [vocabulary, length] = [config.size('vocab_size'), config.size('num_hidden_layers')];
    const tied = config.flag('tie_word_embeddings', false);
    const frequencies = ropeFrequencies(config, dim);
    this.layout = { className, prefix: 'model', head: 'lm_head', ignored: /rotary_emb\.inv_freq$/ };
    this.context = context;
    this.#rope = new Rope(init.device, { dim, positions: context, frequencies });
    this.embed_tokens = new Embedding(init, vocabulary, width, { deviation });
    this.layers = Array.from({ length }, () => new LlamaBlock(init, settings, this.#rope));
    this.norm = new RmsNorm(init, width, { eps });
    this.lm_head = new Head(init, this.embed_tokens, { tied, deviation });
  }

  get blocks(): readonly Module[] {
    return this.layers;
  }

  get tokens(): Embedding {
    return this.embed_tokens;
  }

  get position(): number {
    return this.layers.at(0)?.self_attn.attention.position ?? 0;
  }

  protected get finalNorm(): Module {
    return this.norm;
  }

  protected embed(ids: Tensor): Variable {
    return this.embed_tokens.forward(ids);
  }

  override dispose(): void {
    this.#rope.dispose();
    super.dispose();
  }
}
