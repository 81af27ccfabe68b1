// Continues a text or a conversation, a token at a time, with a cache.
import {
  badInput,
  checkFunction,
  checkInstance,
  checkInteger,
  checkOptions,
  maxElements,
  uniformValues,
} from '@lowbit/core';
import { checkArity, checkFlags } from '@lowbit/fqt/options';
import { Decoder } from '@lowbit/models/decoder';
import type { LanguageModel, Message, Model, Tokenizer } from '@lowbit/models/shared';
import { nextTask } from '../next-task.ts';
import { checkPair, checkVocabulary } from '../pretrained.ts';
import { checkSampling, sample, type SamplingOptions } from './sampling.ts';
import { TextStream } from './text-stream.ts';

/** Options of `generate`. */
export interface GenerateOptions extends SamplingOptions {
  /** The most new tokens. Default 128. */
  tokens?: number;
  /** Applies no chat template and adds no special tokens. */
  raw?: boolean;
  /** Default 0. */
  seed?: number;
  /** Gets each piece of the text as soon as it is known. */
  onText?(piece: string): void;
  /** Ends it early, with the text so far. */
  signal?: AbortSignal;
}

/** What `generate` gives: the new text, why it ended, and how fast it came. */
export interface Generation {
  /** The new text alone, without special tokens. */
  text: string;
  /** The new tokens, without the stop token. */
  ids: number[];
  /** A stop token, the option `tokens`, the model's context, or the signal. */
  endedBy: 'stop' | 'tokens' | 'context' | 'signal';
  /** From the first new token on. With no second one, it includes the prompt's time. */
  tokensPerSecond: number;
  promptTokens: number;
  promptTokensPerSecond: number;
}

/** A long prompt is read in parts, which bounds the activations. */
const prefillTokens = 512;

/** How long the loop may keep a page from drawing, or a process from seeing a signal. */
const busyMs = 50;

function promptOf(
  model: LanguageModel,
  tokenizer: Tokenizer,
  prompt: string | readonly Message[],
  raw: boolean,
) {
  const isText = typeof prompt === 'string';
  if (raw && !isText) throw badInput('raw takes a text, not messages');
  const isChat = !isText || (!raw && tokenizer.hasChatTemplate);
  const text = isChat
    ? tokenizer.chat(isText ? [{ role: 'user', content: prompt }] : prompt)
    : prompt;
  const ids = tokenizer.encode(text, { special: !isChat && !raw });
  checkVocabulary(model, ids);
  if (ids.length === 0) throw badInput('the prompt is empty');
  if (ids.length >= model.context)
    throw badInput(
      `the prompt's ${ids.length} tokens leave no room in the model's context of ${model.context}`,
    );
  return { ids, stops: [...model.stopIds, isChat ? tokenizer.eosId : undefined] };
}

async function logitsAfter(model: LanguageModel, ids: readonly number[]) {
  const { device } = model;
  const logits = device.scope(() => model.predictNext(device.tensor(ids, [1, ids.length], 'i32')));
  return logits.read().finally(() => logits.dispose());
}

/** A text is the user's turn if the tokenizer has a chat template, and is continued if not. */
export async function generate(
  model: Model,
  tokenizer: Tokenizer,
  prompt: string | readonly Message[],
  options: GenerateOptions = {},
): Promise<Generation> {
  checkArity('generate', arguments.length, 4);
  checkPair(model, tokenizer);
  if (model.kind !== 'language-model') throw badInput('a classifier cannot generate text');
  checkOptions('generate', options, [
    'tokens',
    'raw',
    'temperature',
    'topK',
    'topP',
    'seed',
    'onText',
    'signal',
  ]);
  const { tokens = 128, raw = false, seed = 0, onText = () => {}, signal } = options;
  checkInteger('tokens', tokens, 1, maxElements);
  checkInteger('seed', seed, 0, Number.MAX_SAFE_INTEGER);
  checkFlags({ raw });
  checkSampling(options);
  checkFunction('onText', onText);
  if (signal !== undefined) checkInstance('signal', signal, AbortSignal, 'an AbortSignal');
  const { ids: given, stops } = promptOf(model, tokenizer, prompt, raw);
  const most = Math.min(tokens, model.context - given.length);
  let draws = uniformValues(1, { seed });
  const [ids, stream] = [[] as number[], new TextStream(tokenizer, given)];
  let text = '';
  const show = (piece: string) => {
    text += piece;
    if (piece) onText(piece);
  };
  let endedBy: Generation['endedBy'] = most < tokens ? 'context' : 'tokens';
  const decoder = new Decoder(model, { capacity: given.length + most });
  try {
    const start = performance.now();
    let logits: ArrayLike<number> = [];
    for (let at = 0; at < given.length && !signal?.aborted; at += prefillTokens)
      logits = await logitsAfter(model, given.slice(at, at + prefillTokens));
    const prefilled = performance.now();
    let [steps, rested] = [0, prefilled];
    for (; ; steps++) {
      // A longer list starts with the same numbers. `most` may be far more than is ever reached.
      if (steps === draws.length) draws = uniformValues(2 * steps, { seed });
      const id = signal?.aborted ? undefined : sample(logits, options, draws[steps]);
      if (id === undefined || stops.includes(id)) {
        endedBy = id === undefined ? 'signal' : 'stop';
        break;
      }
      ids.push(id);
      show(stream.push(id));
      if (ids.length === most) break;
      if (performance.now() - rested > busyMs) {
        await nextTask();
        rested = performance.now();
      }
      logits = await decoder.next([id]).read();
    }
    const rate = (count: number, from: number, to: number) =>
      (1000 * count) / Math.max(to - from, 1e-3);
    const end = performance.now();
    show(stream.rest);
    return {
      text,
      ids,
      endedBy,
      tokensPerSecond: steps > 0 ? rate(steps, prefilled, end) : rate(ids.length, start, end),
      promptTokens: given.length,
      promptTokensPerSecond: rate(given.length, start, prefilled),
    };
  } finally {
    decoder.dispose();
  }
}
