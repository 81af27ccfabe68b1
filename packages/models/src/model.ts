// What every architecture shares. Fields have transformers' names, so its checkpoints load as they are.
import type { KeyLengths } from '@lowbit/attention';
import {
  badInput,
  checkOptions,
  describeTensor,
  type Device,
  type FloatTensor,
  slice,
  type Tensor,
} from '@lowbit/core';
import type { Recipe } from '@lowbit/fqt';
import { checkArity, checkOneInput } from '@lowbit/fqt/options';
import {
  crossEntropy,
  type Embedding,
  inEvalMode,
  Initializer,
  type Input,
  Linear,
  Module,
  OutputHead,
  type Parameter,
  recompute,
  scoped,
  type Variable,
} from '@lowbit/nn';
import { variableOf } from '@lowbit/nn/variable';
import type { Config, Json } from './config.ts';
import type { ModelFiles } from './files.ts';

/** How an architecture's checkpoints differ from its fields. */
export interface CheckpointLayout {
  /** The class that opens it in transformers. */
  readonly className: string;
  /** It starts the name of everything but the head. Checkpoints without a head leave it out. */
  readonly prefix: string;
  /** The field of the head. */
  readonly head: string;
  /** Matrices that are stored as `[inputs, outputs]`. */
  readonly transposed?: RegExp;
  /** Tensors that play no part in the answer. */
  readonly ignored?: RegExp;
  /** Parameters that start from random numbers if the checkpoint lacks them. */
  readonly optional?: RegExp;
  /** The blocks' linear layers on which PEFT takes an adapter. Default all. */
  readonly adaptable?: RegExp;
}

/** An initial value, from a uniform number and its index in the parameter. */
export type Draw = (uniform: number, index: number) => number;

export abstract class PretrainedModel extends Module {
  /** Its config.json. */
  readonly config: Json;
  /** The most tokens in a sequence, or `Infinity`. */
  abstract readonly context: number;
  /** Each block keeps only its input, and runs again in the backward pass. */
  recompute = false;
  /** The parameters that the checkpoint lacked, such as a new classifier's. They start at random. */
  untrained: readonly string[] = [];
  /** Where it was loaded from: for an adapter, that of the base model. @internal */
  origin?: ModelFiles;
  /** @internal */
  abstract readonly layout: CheckpointLayout;
  readonly #device: Device;

  /** @internal */
  constructor(init: Initializer, config: Config) {
    super();
    this.#device = init.device;
    this.config = config.json;
  }

  get device(): Device {
    return this.#device;
  }

  abstract get blocks(): readonly Module[];

  /** The table of the tokens. @internal */
  abstract get tokens(): Embedding;

  get vocabulary(): number {
    return this.tokens.weight.shape[0];
  }

  /** For a parameter whose random start is not the usual one. @internal */
  drawOf?(name: string, shape: readonly number[], config: Config): Draw | undefined;

  /** The names of the blocks' linear layers that take an adapter, as `addLora` takes them. */
  get projections(): string[] {
    return this.linearLayers.filter((name) => this.layout.adaptable?.test(name) ?? true);
  }

  /** The names of all the blocks' linear layers. @internal */
  get linearLayers(): string[] {
    const inBlocks = new Set(this.blocks.flatMap((block) => [...block.modules().values()]));
    return [...this.modules()]
      .filter(([, module]) => module instanceof Linear && inBlocks.has(module))
      .map(([name]) => name);
  }

  /** The ids, if they are i32 `[batch, tokens]` and fit the context after `start` earlier tokens. */
  protected checkedIds(input: Input, start = 0): Tensor {
    const ids = variableOf(input).value;
    if (ids.dtype !== 'i32' || ids.shape.length !== 2)
      throw badInput(`a model takes i32 ids [batch, tokens], not ${describeTensor(ids)}`);
    const length = start + ids.shape[1];
    if (length > this.context)
      throw badInput(`${length} tokens do not fit the model's context of ${this.context}`);
    return ids;
  }

  /** Runs the blocks on what `embed` gives. Each one's input is freed unless the tape needs it. */
  protected throughBlocks(embed: () => Variable, ...rest: unknown[]): Variable {
    const { blocks, device } = this;
    const through = (count: number): Variable =>
      scoped(device, () => {
        if (count === 0) return embed();
        const [block, inputs] = [blocks[count - 1], [through(count - 1), ...rest] as [Input]];
        return this.recompute ? recompute(block, ...inputs) : block.forward(...inputs);
      });
    return through(blocks.length);
  }
}

/** The layer that gives a language model's logits. */
export class Head extends Linear {
  declare weight: Parameter;
  readonly chunked: OutputHead;

  /** If `tied`, it multiplies by the table of `tokens` itself. */
  constructor(init: Initializer, tokens: Embedding, options: { tied: boolean; deviation: number }) {
    const [vocabulary, width] = tokens.weight.shape;
    const { tied, deviation } = options;
    const own = tied ? new Initializer(init.device, { seed: init.seed, empty: true }) : init;
    super(own, width, vocabulary, { bias: false, deviation });
    if (tied) this.weight = tokens.weight;
    this.chunked = new OutputHead(init);
  }

  /** A recipe with its own form for a head takes only the loss, so `forward` stays exact. */
  override useRecipe(recipe: Recipe | undefined, stream?: number): void {
    super.useRecipe(recipe?.head ? undefined : recipe, stream);
  }

  /** The logits exist a chunk at a time, unless an adapter or a method has a part in them. */
  loss(x: Variable, labels: Tensor): Variable {
    return this.lora || this.quantized || this.inference
      ? crossEntropy(this.forward(x), labels)
      : this.chunked.loss(x, this.weight, labels);
  }
}

/** Predicts each next token. After `attachKvCache`, each call takes only the new tokens. */
export abstract class LanguageModel extends PretrainedModel {
  readonly kind = 'language-model';
  /** The tokens that end a generated text. */
  stopIds: readonly number[] = [];
  /** @internal */
  abstract readonly lm_head: Head;

  /** The tokens in its cache, or 0 without one. @internal */
  abstract get position(): number;

  /** The embeddings of `ids`, whose first is at `start`. */
  protected abstract embed(ids: Tensor, start: number): Variable;

  /** The norm after the last block. */
  protected abstract get finalNorm(): Module;

  /** What the head takes: `[batch, tokens, width]`. @internal */
  hidden(input: Input): Variable {
    const start = this.position;
    const ids = this.checkedIds(input, start);
    return scoped(this.device, () =>
      this.finalNorm.forward(this.throughBlocks(() => this.embed(ids, start))),
    );
  }

  /** From i32 `[batch, tokens]` to logits `[batch, tokens, vocabulary]`. */
  forward(ids: Input, ...surplus: unknown[]): Variable {
    checkOneInput('forward', [ids, ...surplus], 'a language model has no mask: pad on the right');
    return scoped(this.device, () => this.lm_head.forward(this.hidden(ids)));
  }

  /**
   * The mean cross-entropy. `labels [batch, tokens]` holds the token that follows each of `ids`, or a
   * negative number where none is scored.
   */
  loss(ids: Input, labels: Tensor): Variable {
    checkArity('loss', arguments.length, 2);
    return scoped(this.device, () => this.lm_head.loss(this.hidden(ids), labels));
  }

  /** As `predict`, for each sequence's last token alone: `[batch, vocabulary]`. */
  predictNext(ids: Input): FloatTensor {
    checkArity('predictNext', arguments.length, 1);
    return inEvalMode(this, this.device, () => {
      const x = this.hidden(ids);
      const [batch, tokens, width] = x.shape;
      const last = tokens === 1 ? x.value : slice(x.value, 1, tokens - 1, tokens);
      return this.lm_head.forward(last.reshape([batch, width]));
    });
  }
}

/** What a `Classifier` takes besides the token ids. */
export interface ClassifierInputs {
  /** The length of each sequence. Later tokens are padding. */
  keyLengths?: KeyLengths;
  /** i32 `[batch, tokens]`: 0 in the first text of a pair, and 1 in the second. Default 0. */
  tokenTypes?: Tensor;
}

/** Gives each sequence one of its labels. */
export abstract class Classifier extends PretrainedModel {
  readonly kind = 'classifier';
  /** The name of each class. */
  abstract readonly labels: readonly string[];

  protected abstract logits(ids: Tensor, inputs: ClassifierInputs): Variable;

  /** From i32 `[batch, tokens]` to logits `[batch, labels]`. */
  forward(ids: Input, inputs: ClassifierInputs = {}): Variable {
    checkArity('forward', arguments.length, 2, 'the last is { keyLengths, tokenTypes }');
    checkOptions('a classifier', inputs, ['keyLengths', 'tokenTypes']);
    return scoped(this.device, () => this.logits(this.checkedIds(ids), inputs));
  }

  override predict(ids: Input, inputs?: ClassifierInputs): FloatTensor {
    checkArity('predict', arguments.length, 2, 'the last is { keyLengths, tokenTypes }');
    return inEvalMode(this, this.device, () => this.forward(ids, inputs));
  }

  /** The mean cross-entropy, for one class number in `labels` for each sequence. */
  loss(ids: Input, labels: Tensor, inputs?: ClassifierInputs): Variable {
    checkArity('loss', arguments.length, 3, 'the last is { keyLengths, tokenTypes }');
    if (this.labels.length < 2) throw badInput('a model with one output has no cross-entropy');
    return scoped(this.device, () => crossEntropy(this.forward(ids, inputs), labels));
  }
}

/** `kind` tells them apart. */
export type Model = LanguageModel | Classifier;

/** The positions `[tokens]` of `ids [batch, tokens]`, for a learned table. */
export function positionIds({ device, shape: [, tokens] }: Tensor, start = 0): Tensor {
  const positions = Int32Array.from({ length: tokens }, (_, index) => start + index);
  return device.tensor(positions, [tokens], 'i32');
}
