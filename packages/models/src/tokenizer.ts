// Hugging Face's tokenizers and chat templates, which are imported when one is first read.
import {
  badInput,
  checkNumbers,
  checkOptions,
  isRecord,
  LowbitError,
  messageOf,
} from '@lowbit/core';
import { checkArity, checkFlags, checkKind } from '@lowbit/fqt/options';
import type { Json } from './config.ts';
import { type ModelFiles, readConfig } from './files.ts';

export const tokenizerFile = 'tokenizer.json';

/** All that transformers may need of a tokenizer. */
export const tokenizerFiles = [
  'tokenizer_config.json',
  'special_tokens_map.json',
  'chat_template.jinja',
  tokenizerFile,
];

/** One turn of a chat. The role is usually `system`, `user` or `assistant`. */
export interface Message {
  role: string;
  content: string;
}

/** Turns text into a model's token ids, and back. Get one from `loadTokenizer`. */
export interface Tokenizer {
  /** The token that ends a text, and the one that pads a batch, where its files name them. */
  readonly eosId?: number;
  readonly padId?: number;
  readonly hasChatTemplate: boolean;
  /** `special`, true by default, adds the model's own tokens, such as BERT's `[CLS]`. */
  encode(text: string, options?: { special?: boolean }): number[];
  /** Two texts as one input of a classifier, and which of them each token belongs to. */
  encodePair(first: string, second: string): { ids: number[]; types: number[] };
  /** `special: false` leaves special tokens out. */
  decode(ids: ArrayLike<number>, options?: { special?: boolean }): string;
  /**
   * The text of a conversation, to encode with `special: false`. Unless `reply` is false, it ends
   * with the start of the assistant's next turn.
   */
  chat(messages: readonly Message[], options?: { reply?: boolean }): string;
}

function flagOf<Key extends string>(
  subject: string,
  options: { [K in Key]?: boolean } | undefined,
  key: Key,
): boolean {
  checkOptions(subject, options, [key]);
  const value = options?.[key] === undefined ? true : options[key];
  checkFlags({ [key]: value });
  return value;
}

const checkText = (text: unknown) =>
  checkKind('the text', text, typeof text === 'string', 'a string');

function checkMessages(messages: unknown): void {
  const isMessage = (each: unknown) =>
    isRecord(each) && typeof each.role === 'string' && typeof each.content === 'string';
  const holds = Array.isArray(messages) && messages.length > 0 && messages.every(isMessage);
  checkKind('messages', messages, holds, 'a list of one or more { role, content }');
}

/** Words an error of the libraries as one of `subject`. */
function blaming<T>(subject: string, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw error instanceof LowbitError ? error : badInput(`${subject}: ${messageOf(error)}`);
  }
}

/** Such as `eos_token`. Files give each as its text, or as an object with that as `content`. */
function specialTokensOf(settings: Json): Record<string, string | undefined> {
  const entries = Object.entries(settings).map(
    ([key, value]) => [key, isRecord(value) ? value.content : value] as const,
  );
  return Object.fromEntries(
    entries.filter(
      (entry): entry is [string, string] =>
        entry[0].endsWith('_token') && typeof entry[1] === 'string',
    ),
  );
}

function templateIn({ chat_template: given }: Json): string | undefined {
  const named = Array.isArray(given)
    ? given.find((each) => each?.name === 'default')?.template
    : given;
  return typeof named === 'string' ? named : undefined;
}

/** `Digits` splits off numerals such as ½ and ² too, but the JavaScript library knows only 0 to 9. */
function withAllNumerals(step: unknown): unknown {
  if (!isRecord(step)) return step;
  if (Array.isArray(step.pretokenizers))
    return { ...step, pretokenizers: step.pretokenizers.map(withAllNumerals) };
  if (step.type !== 'Digits') return step;
  const Regex = step.individual_digits ? '\\p{N}' : '\\p{N}+';
  return { type: 'Split', pattern: { Regex }, behavior: 'Isolated', invert: false };
}

/** Undefined if the files have none. */
export async function readTokenizer(files: ModelFiles): Promise<Tokenizer | undefined> {
  // tokenizer.json comes last, so that a cache which has it has the others too.
  const config = await readConfig(files, 'tokenizer_config.json');
  const tokens = await readConfig(files, 'special_tokens_map.json');
  const settings = { ...tokens?.json, ...config?.json };
  const source = (await files.text('chat_template.jinja')) ?? templateIn(settings);
  const main = await readConfig(files, tokenizerFile);
  if (!main) return undefined;
  const [library, jinja] = await Promise.all([
    import('@huggingface/tokenizers'),
    source === undefined ? undefined : import('@huggingface/jinja'),
  ]);
  const json = { ...main.json, pre_tokenizer: withAllNumerals(main.json.pre_tokenizer) };
  const inner = blaming(main.file, () => new library.Tokenizer(json, settings));
  const special = specialTokensOf(settings);
  const idOf = (token?: string) => (token === undefined ? undefined : inner.token_to_id(token));
  let template: { render(values: Record<string, unknown>): string } | undefined;
  return {
    eosId: idOf(special.eos_token),
    padId: idOf(special.pad_token),
    hasChatTemplate: source !== undefined,
    encode(text, options) {
      checkArity('encode', arguments.length, 2);
      checkText(text);
      return inner.encode(text, { add_special_tokens: flagOf('encode', options, 'special') }).ids;
    },
    encodePair(first, second) {
      checkArity('encodePair', arguments.length, 2);
      for (const text of [first, second]) checkText(text);
      const pair = inner.encode(first, { text_pair: second, return_token_type_ids: true });
      return { ids: pair.ids, types: pair.token_type_ids ?? pair.ids.map(() => 0) };
    },
    decode(ids, options) {
      checkArity('decode', arguments.length, 2);
      checkNumbers('ids', ids);
      const skip = !flagOf('decode', options, 'special');
      // A model's table may have more rows than its tokenizer has tokens.
      const known = Array.from(ids).filter((id) => inner.id_to_token(id) !== undefined);
      if (known.length === 0) return '';
      return inner.decode(known, {
        skip_special_tokens: skip,
        clean_up_tokenization_spaces: false,
      });
    },
    chat(messages, options) {
      checkArity('chat', arguments.length, 2);
      checkMessages(messages);
      const reply = flagOf('chat', options, 'reply');
      if (!jinja || source === undefined) throw badInput(`${files.name} has no chat template`);
      return blaming(`the chat template of ${files.name}`, () => {
        template ??= new jinja.Template(source);
        return template.render({ ...special, messages, add_generation_prompt: reply });
      });
    },
  };
}
