// Checks a language model's examples. It needs no reader of tables, so a browser can run it.
import { badInput, describeValue, isRecord } from '@lowbit/core';
import type { JsonRecord } from './json-lines.ts';
import { counted, noteOn, quoted, some } from './wording.ts';

export interface Message {
  readonly role: string;
  readonly content: string;
}

/** `place` is such as `line 3`, for messages. */
export type Example = { readonly place: string } & (
  | { readonly text: string }
  | { readonly prompt: string; readonly completion: string }
  | { readonly messages: readonly Message[] }
);

/** `notes` are sentences for the user on whatever was left out. */
export type Corpus = { readonly notes: readonly string[] } & (
  | { readonly kind: 'text'; readonly text: string }
  | { readonly kind: 'examples'; readonly examples: readonly Example[] }
);

export const forms = [['messages'], ['prompt', 'completion'], ['text']];
const roles = ['system', 'user', 'assistant', 'tool'];

type Refuse = (problem: string) => Error;

/** A string, or the list of text parts that chat APIs also take. */
function contentOf(value: unknown): string | undefined {
  if (typeof value === 'string') return value;
  const isText = (part: unknown): part is { text: string } =>
    isRecord(part) && typeof part.text === 'string';
  return Array.isArray(value) && value.every(isText)
    ? value.map(({ text }) => text).join('')
    : undefined;
}

function messagesOf(list: unknown, refuse: Refuse, unused: Set<string>): Message[] {
  if (!Array.isArray(list))
    throw refuse(`"messages" must be a list of { role, content }, not ${describeValue(list)}`);
  const messages = list.map((message: unknown, index) => {
    const {
      role,
      content: given,
      ...rest
    } = isRecord(message) ? message : ({} as Record<string, unknown>);
    const content = contentOf(given);
    if (typeof role !== 'string' || content === undefined)
      throw refuse(`message ${index + 1} needs a "role" and a "content" that are text`);
    if (!roles.includes(role))
      throw refuse(
        `the role ${quoted(role)} of message ${index + 1} is none of ${roles.join(', ')}`,
      );
    for (const key of Object.keys(rest)) unused.add(`messages.${key}`);
    return { role, content };
  });
  if (!messages.some(({ role }) => role === 'assistant'))
    throw refuse('no message has the role "assistant", so there is no answer to learn');
  return messages;
}

function exampleOf({ fields, place }: JsonRecord, file: string, unused: Set<string>): Example {
  const refuse: Refuse = (problem) => badInput(`${file}, ${place}: ${problem}`);
  // A data frame with several forms writes null for the fields that a row lacks.
  const keys = Object.keys(fields).filter((key) => fields[key] !== null);
  const form = forms.find((names) => names.every((name) => keys.includes(name)));
  if (!form) {
    const found = keys.length > 0 ? `only ${some(keys.map(quoted))}` : 'no field';
    throw refuse(`it needs "text", or "prompt" and "completion", or "messages", but has ${found}`);
  }
  for (const key of keys) if (!form.includes(key)) unused.add(key);
  const { messages, prompt, completion } = fields;
  if (form[0] === 'messages') return { place, messages: messagesOf(messages, refuse, unused) };
  if (form[0] === 'prompt' && Array.isArray(prompt) && Array.isArray(completion))
    return { place, messages: messagesOf([prompt, completion].flat(), refuse, unused) };
  const [first, second] = form.map((name) => {
    const value = fields[name];
    if (typeof value !== 'string')
      throw refuse(`"${name}" must be text, not ${describeValue(value)}`);
    return value;
  });
  return form[0] === 'text' ? { place, text: first } : { place, prompt: first, completion: second };
}

function hasAnswer(example: Example): boolean {
  if ('messages' in example)
    return example.messages.some(({ role, content }) => role === 'assistant' && /\S/.test(content));
  return /\S/.test('text' in example ? example.text : example.completion);
}

export function corpusOf(
  records: Iterable<JsonRecord>,
  file: string,
  notes: readonly string[] = [],
): Corpus {
  const unused = new Set<string>();
  const all = Array.from(records, (record) => exampleOf(record, file, unused));
  const examples = all.filter(hasAnswer);
  if (examples.length === 0)
    throw badInput(`${file}: ${all.length > 0 ? 'every text or answer in it' : 'it'} is empty`);
  const empty = all.filter((example) => !hasAnswer(example)).map(({ place }) => place);
  return {
    kind: 'examples',
    examples,
    notes: [
      ...notes,
      ...noteOn(`Left out ${counted(empty.length, 'example')} with an empty text or answer`, empty),
      ...noteOn('Fields not used', [...unused].map(quoted)),
    ],
  };
}
