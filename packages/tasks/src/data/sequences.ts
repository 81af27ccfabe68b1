// Turns a pretrained model's data into sequences of tokens that fit a context.
import { badInput } from '@lowbit/core';
import type { Corpus, Example } from '@lowbit/io/corpus';
import type { LabelledTexts } from '@lowbit/io/labelled-texts';
import { counted, noteOn } from '@lowbit/io/wording';
import type { Message, Tokenizer } from '@lowbit/models/shared';

export interface Sequence {
  readonly ids: Int32Array;
  /** For a language model: 1 where the loss counts a token. By default all but the first count. */
  readonly scored?: Uint8Array;
  /** For a classifier. */
  readonly label?: number;
}

export interface Sequences {
  readonly sequences: readonly Sequence[];
  /** Sentences for the user on whatever was cut or left out. */
  readonly notes: readonly string[];
}

const pieceLength = 2 ** 14;
const seamLength = 64;

/**
 * The tokens of a text, with no special ones. A tokenizer holds hundreds of bytes for each character,
 * so it gets pieces, which end between words where that changes no token. It stops at `limit`.
 */
export function encodeLong(tokenizer: Tokenizer, text: string, limit = Infinity): Int32Array {
  const encode = (start: number, end: number) =>
    tokenizer.encode(text.slice(start, end), { special: false });
  const between = /(?<=\S)[ \n](?=\S)/g;
  const pieces: Int32Array[] = [];
  let [start, count] = [0, 0];
  for (between.lastIndex = pieceLength; between.test(text); between.lastIndex += pieceLength) {
    const end = between.lastIndex - 1;
    const [before, after] = [end - seamLength, end + seamLength];
    const whole = encode(before, after).join();
    // SentencePiece puts the space back by itself.
    const next = [end, end + 1].find(
      (at) => [...encode(before, end), ...encode(at, after)].join() === whole,
    );
    if (next === undefined) continue;
    pieces.push(Int32Array.from(encode(start, end)));
    start = next;
    if ((count += pieces[pieces.length - 1].length) >= limit) break;
  }
  if (count < limit) pieces.push(Int32Array.from(encode(start, text.length)));
  const ids = new Int32Array(pieces.reduce((sum, { length }) => sum + length, 0));
  pieces.reduce((offset, piece) => (ids.set(piece, offset), offset + piece.length), 0);
  return ids.subarray(0, limit);
}

/** A last window of one token has nothing to predict. */
export function windowsOf(ids: Int32Array, length: number): Sequence[] {
  const count = Math.ceil((ids.length - 1) / length);
  return Array.from({ length: count }, (_, index) => ({
    ids: ids.subarray(index * length, (index + 1) * length),
  }));
}

function sharedLength(first: readonly number[], second: readonly number[]): number {
  const length = first.findIndex((id, index) => id !== second[index]);
  return length < 0 ? first.length : length;
}

/** An answer is what its turn adds to the conversation before it, with the token that ends it. */
function conversationOf(tokenizer: Tokenizer, messages: readonly Message[], place: string) {
  const encode = (count: number, reply: boolean) =>
    tokenizer.encode(tokenizer.chat(messages.slice(0, count), { reply }), { special: false });
  const ids = encode(messages.length, false);
  const scored = new Uint8Array(ids.length);
  for (const [index, { role }] of messages.entries()) {
    if (role !== 'assistant') continue;
    const start = index === 0 ? 0 : sharedLength(encode(index, true), ids);
    const end =
      index + 1 === messages.length ? ids.length : sharedLength(encode(index + 1, false), ids);
    if (end <= start)
      throw badInput(
        `${place}: the chat template rewrites earlier turns, so give each answer a line of its own`,
      );
    scored.fill(1, start, end);
  }
  return { ids: Int32Array.from(ids), scored };
}

function withEnd({ eosId }: Tokenizer, ids: number[]): Int32Array {
  return Int32Array.from(eosId === undefined || ids.at(-1) === eosId ? ids : [...ids, eosId]);
}

function sequenceOf(tokenizer: Tokenizer, example: Example, file: string, raw: boolean): Sequence {
  const place = `${file}, ${example.place}`;
  if ('text' in example) return { ids: withEnd(tokenizer, tokenizer.encode(example.text)) };
  if ('messages' in example) {
    if (tokenizer.hasChatTemplate) return conversationOf(tokenizer, example.messages, place);
    throw badInput(
      `${place}: "messages" need a chat template, and the model has none; use "prompt" and "completion", or an instruct model`,
    );
  }
  const { prompt, completion } = example;
  if (tokenizer.hasChatTemplate && !raw) {
    const turns = [
      { role: 'user', content: prompt },
      { role: 'assistant', content: completion },
    ];
    return conversationOf(tokenizer, turns, place);
  }
  const ids = tokenizer.encode(prompt + completion);
  const start = sharedLength(tokenizer.encode(prompt), ids);
  const whole = withEnd(tokenizer, ids);
  return { ids: whole, scored: new Uint8Array(whole.length).fill(1, start) };
}

export function scoredCount({ ids, scored }: Sequence): number {
  return scored ? scored.subarray(1).reduce((sum, each) => sum + each, 0) : ids.length - 1;
}

const cutNote = (count: number, noun: string, context: number, longest: number) =>
  `Cut the end of ${counted(count, noun)} at ${context} tokens; the longest has ${longest}`;

/**
 * A long text becomes several windows, and a long prompt with its answer loses its end. `raw` joins a
 * prompt and its completion without the chat template.
 */
export function corpusSequences(
  corpus: Corpus,
  tokenizer: Tokenizer,
  { file, context, raw = false }: { file: string; context: number; raw?: boolean },
): Sequences {
  if (corpus.kind === 'text')
    return {
      sequences: windowsOf(encodeLong(tokenizer, corpus.text), context),
      notes: corpus.notes,
    };
  const [cut, lost]: string[][] = [[], []];
  let longest = 0;
  const sequences = corpus.examples.flatMap((example) => {
    const { ids, scored } = sequenceOf(tokenizer, example, file, raw);
    const kept = scored
      ? [{ ids: ids.subarray(0, context), scored: scored.subarray(0, context) }]
      : windowsOf(ids, context);
    if (scored) longest = Math.max(longest, ids.length);
    if (kept.length === 0 || scoredCount(kept[0]) === 0) {
      lost.push(example.place);
      return [];
    }
    if (scored && ids.length > context) cut.push(example.place);
    return kept;
  });
  if (sequences.length === 0)
    throw badInput(
      `${file}: no example has an answer within ${context} tokens; the longest needs --context ${longest}`,
    );
  const templated =
    tokenizer.hasChatTemplate && !raw && corpus.examples.some((each) => 'prompt' in each);
  return {
    sequences,
    notes: [
      ...corpus.notes,
      ...(templated ? ["Prompts and completions go through the model's chat template"] : []),
      ...noteOn(`${cutNote(cut.length, 'example', context, longest)}`, cut),
      ...noteOn(
        `Left out ${counted(lost.length, 'example')} with no answer within ${context} tokens`,
        lost,
      ),
    ],
  };
}

/** `classes` are the model's. A text that is cut keeps its last token, such as BERT's `[SEP]`. */
export function labelledSequences(
  data: LabelledTexts,
  tokenizer: Tokenizer,
  { file, context, classes }: { file: string; context: number; classes: readonly string[] },
): Sequences {
  const places = data.classes.map((name) => {
    if (classes.includes(name)) return classes.indexOf(name);
    throw badInput(`${file}: the label ${JSON.stringify(name)} is not in the training data`);
  });
  let [cut, longest] = [0, 0];
  const sequences = data.texts.map((text, row) => {
    const ids = tokenizer.encode(text);
    longest = Math.max(longest, ids.length);
    if (ids.length > context) cut++;
    ids.splice(context - 1, ids.length - context);
    return { ids: Int32Array.from(ids), label: places[data.labels[row]] };
  });
  return {
    sequences,
    notes: [...data.notes, ...(cut > 0 ? [cutNote(cut, 'text', context, longest)] : [])],
  };
}
