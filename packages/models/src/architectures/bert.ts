// Devlin et al., "BERT: Pre-training of Deep Bidirectional Transformers for Language Understanding"
// (2019), with a classifier on the first token.
import type { KeyLengths } from '@lowbit/attention';
import { badInput, describeTensor, sameShape, type Tensor } from '@lowbit/core';
import { checkTensor } from '@lowbit/fqt/options';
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
  tanh,
  type Variable,
} from '@lowbit/nn';
import { variableOf } from '@lowbit/nn/variable';
import type { Activation, Config } from '../config.ts';
import { Classifier, type ClassifierInputs, positionIds } from '../model.ts';

const className = 'BertForSequenceClassification';

function settingsOf(config: Config) {
  const encoders = ['BertModel', 'BertForMaskedLM', 'BertForPreTraining'];
  config.onlyItems('architectures', [className, ...encoders]);
  config.only({
    is_decoder: false,
    add_cross_attention: false,
    position_embedding_type: 'absolute',
    problem_type: 'single_label_classification',
  });
  return {
    context: config.size('max_position_embeddings', 512),
    width: config.size('hidden_size', 768),
    inner: config.size('intermediate_size', 3072),
    heads: config.size('num_attention_heads', 12),
    activation: config.activation('hidden_act', 'gelu'),
    eps: config.positive('layer_norm_eps', 1e-12),
    deviation: config.positive('initializer_range', 0.02),
    attentionDropout: config.rate('attention_probs_dropout_prob', 0.1),
    dropout: config.rate('hidden_dropout_prob', 0.1),
  };
}

type Settings = ReturnType<typeof settingsOf>;

function labelsOf(config: Config): string[] {
  const names = config.object('id2label');
  const length = Object.keys(names.json).length;
  if (length > 0) return Array.from({ length }, (_, id) => names.text(`${id}`));
  return Array.from({ length: config.size('num_labels', 2) }, (_, id) => `LABEL_${id}`);
}

class BertEmbeddings extends Module {
  readonly word_embeddings: Embedding;
  readonly position_embeddings: Embedding;
  readonly token_type_embeddings: Embedding;
  readonly LayerNorm: LayerNorm;
  readonly dropout: Dropout;

  constructor(init: Initializer, config: Config, settings: Settings) {
    super();
    const { width, eps, deviation } = settings;
    const table = (count: number) => new Embedding(init, count, width, { deviation });
    this.word_embeddings = table(config.size('vocab_size', 30522));
    this.position_embeddings = table(settings.context);
    this.token_type_embeddings = table(config.size('type_vocab_size', 2));
    this.LayerNorm = new LayerNorm(init, width, { eps });
    this.dropout = new Dropout(init, settings.dropout);
  }

  forward(ids: Tensor, types: Tensor = ids.device.zeros([1], 'i32')): Variable {
    const places = add(
      this.position_embeddings.forward(positionIds(ids)),
      this.token_type_embeddings.forward(types),
    );
    const sum = add(this.word_embeddings.forward(ids), places);
    return computed(this.dropout.forward(this.LayerNorm.forward(sum)));
  }
}

/** A norm's result is lazy, and several layers read it. */
const computed = (x: Variable) => reshape(x, x.shape);

class BertSelfAttention extends Module {
  readonly query: Linear;
  readonly key: Linear;
  readonly value: Linear;
  readonly attention: Attention;

  constructor(init: Initializer, { width, heads, deviation, attentionDropout }: Settings) {
    super();
    this.query = new Linear(init, width, width, { deviation });
    this.key = new Linear(init, width, width, { deviation });
    this.value = new Linear(init, width, width, { deviation });
    this.attention = new Attention(init, width, { heads, dropout: attentionDropout });
  }

  forward(x: Input, keyLengths?: KeyLengths): Variable {
    return scoped(x.device, () => {
      const [q, k, v] = [this.query, this.key, this.value].map((layer) => layer.forward(x));
      return this.attention.forward(q, k, v, { keyLengths });
    });
  }
}

/** A linear layer and an activation. */
class BertDense extends Module {
  readonly dense: Linear;
  readonly #activation: Activation;

  constructor(init: Initializer, settings: Settings, outputs: number, activation: Activation) {
    super();
    this.dense = new Linear(init, settings.width, outputs, { deviation: settings.deviation });
    this.#activation = activation;
  }

  forward(x: Input): Variable {
    return scoped(x.device, () => this.#activation(this.dense.forward(x)));
  }
}

/** A linear layer, the residual and a norm. */
class BertOutput extends Module {
  readonly dense: Linear;
  readonly dropout: Dropout;
  readonly LayerNorm: LayerNorm;

  constructor(init: Initializer, { width, eps, deviation, dropout }: Settings, inputs: number) {
    super();
    this.dense = new Linear(init, inputs, width, { deviation });
    this.dropout = new Dropout(init, dropout);
    this.LayerNorm = new LayerNorm(init, width, { eps });
  }

  forward(x: Input, residual: Input = x): Variable {
    return scoped(x.device, () =>
      computed(this.LayerNorm.forward(add(residual, this.dropout.forward(this.dense.forward(x))))),
    );
  }
}

class BertAttention extends Module {
  readonly self: BertSelfAttention;
  readonly output: BertOutput;

  constructor(init: Initializer, settings: Settings) {
    super();
    this.self = new BertSelfAttention(init, settings);
    this.output = new BertOutput(init, settings, settings.width);
  }

  forward(x: Input, keyLengths?: KeyLengths): Variable {
    return scoped(x.device, () => this.output.forward(this.self.forward(x, keyLengths), x));
  }
}

class BertBlock extends Module {
  readonly attention: BertAttention;
  readonly intermediate: BertDense;
  readonly output: BertOutput;

  constructor(init: Initializer, settings: Settings) {
    super();
    this.attention = new BertAttention(init, settings);
    this.intermediate = new BertDense(init, settings, settings.inner, settings.activation);
    this.output = new BertOutput(init, settings, settings.inner);
  }

  forward(input: Input, keyLengths?: KeyLengths): Variable {
    const x = this.attention.forward(input, keyLengths);
    return this.output.forward(this.intermediate.forward(x), x);
  }
}

class BertEncoder extends Module {
  constructor(readonly layer: readonly BertBlock[]) {
    super();
  }

  forward(input: Input): Variable {
    return this.layer.reduce((x, block) => block.forward(x), variableOf(input));
  }
}

export class Bert extends Classifier {
  readonly layout = {
    className,
    prefix: 'bert',
    head: 'classifier',
    ignored: /^cls\.|\.position_ids$/,
    optional: /^(pooler|classifier)\./,
  };
  readonly context: number;
  readonly labels: readonly string[];
  readonly embeddings: BertEmbeddings;
  readonly encoder: BertEncoder;
  readonly pooler: BertDense;
  readonly dropout: Dropout;
  readonly classifier: Linear;

  constructor(init: Initializer, config: Config) {
    super(init, config);
    const settings = settingsOf(config);
    const { width, deviation } = settings;
    const length = config.size('num_hidden_layers', 12);
    this.context = settings.context;
    this.labels = labelsOf(config);
    this.embeddings = new BertEmbeddings(init, config, settings);
    this.encoder = new BertEncoder(Array.from({ length }, () => new BertBlock(init, settings)));
    this.pooler = new BertDense(init, settings, width, tanh);
    this.dropout = new Dropout(init, config.rate('classifier_dropout', settings.dropout));
    this.classifier = new Linear(init, width, this.labels.length, { deviation });
  }

  get blocks(): readonly Module[] {
    return this.encoder.layer;
  }

  get tokens(): Embedding {
    return this.embeddings.word_embeddings;
  }

  protected logits(ids: Tensor, { keyLengths, tokenTypes }: ClassifierInputs): Variable {
    if (tokenTypes !== undefined) checkTensor('tokenTypes', tokenTypes);
    if (tokenTypes && !sameShape(tokenTypes.shape, ids.shape))
      throw badInput(
        `tokenTypes must be ${describeTensor(ids)}, not ${describeTensor(tokenTypes)}`,
      );
    const x = this.throughBlocks(() => this.embeddings.forward(ids, tokenTypes), keyLengths);
    const first = reshape(slice(x, 1, 0, 1), [x.shape[0], x.shape[2]]);
    return this.classifier.forward(this.dropout.forward(this.pooler.forward(first)));
  }
}
