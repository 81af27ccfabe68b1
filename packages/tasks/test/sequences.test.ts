import { parseCorpus } from '@lowbit/io/corpus';
import { sourceOf } from '@lowbit/io/text';
import type { Tokenizer } from '@lowbit/models';
import { describe, expect, it } from 'vitest';
import { corpusSequences, encodeLong, labelledSequences } from '../src/data/sequences.ts';

const codes = (text: string) => Array.from(text, (character) => character.charCodeAt(0));

/** A token for each character. `$` ends a text or a turn. */
const characters = {
  eosId: codes('$')[0],
  hasChatTemplate: true,
  encode: codes,
  chat: (messages, options) =>
    messages.map(({ role, content }) => `${role[0]}:${content}$`).join('') +
    (options?.reply ? 'a:' : ''),
} as Tokenizer;

/** Each sequence as text, with `_` for a token that the loss does not count. */
function read(records: unknown[], context: number, raw = false) {
  const corpus = parseCorpus(sourceOf(JSON.stringify(records), 'data.json'));
  const { sequences, notes } = corpusSequences(corpus, characters, {
    file: 'data.json',
    context,
    raw,
  });
  const texts = sequences.map(({ ids, scored }) =>
    Array.from(ids, (id, index) => (scored?.[index] === 0 ? '_' : String.fromCharCode(id))).join(
      '',
    ),
  );
  return { texts, notes };
}

describe('sequences', () => {
  it('score every answer of a conversation with its end, and nothing else', () => {
    const messages = ['system', 'user', 'assistant', 'user', 'assistant'].map((role, index) => ({
      role,
      content: String(index),
    }));
    expect(read([{ messages }], 64).texts).toEqual(['__________2$______4$']);
  });

  it('join a prompt and its completion by the chat template, or raw', () => {
    const records = [{ prompt: 'ab', completion: 'cd' }];
    expect([read(records, 64).texts, read(records, 64, true).texts]).toEqual([
      ['_______cd$'],
      ['__cd$'],
    ]);
  });

  it('split a long text, and say which answers they cut or lose', () => {
    const records = [
      { text: 'abcdef' },
      { prompt: 'ab', completion: 'cde' },
      { prompt: 'abcd', completion: 'e' },
    ];
    expect(read(records, 4, true)).toEqual({
      texts: ['abcd', 'ef$', '__cd'],
      notes: [
        'Cut the end of 1 example at 4 tokens; the longest has 6: item 2',
        'Left out 1 example with no answer within 4 tokens: item 3',
      ],
    });
    expect(() => read(records.slice(2), 4, true)).toThrow('the longest needs --context 6');
  });

  it("keep the last token of a classifier's text, and number labels as the model does", () => {
    const data = {
      texts: ['abcde$', 'f$'],
      labels: Int32Array.of(0, 0),
      classes: ['y'],
      origin: '',
      notes: [],
    };
    expect(
      labelledSequences(data, characters, { file: '', context: 3, classes: ['x', 'y'] }),
    ).toEqual({
      sequences: ['ab$', 'f$'].map((text) => ({ ids: Int32Array.from(codes(text)), label: 1 })),
      notes: ['Cut the end of 1 text at 3 tokens; the longest has 6'],
    });
  });

  it.each([
    ['keeps spaces', codes],
    ['adds a space at the start', (text: string) => codes(` ${text}`)],
  ])('encode a long text in pieces, as a whole, for a tokenizer that %s', (_, encode) => {
    const text = 'One two,\n\nthree  four. '.repeat(2000);
    const lengths: number[] = [];
    const tokenizer = {
      ...characters,
      encode: (piece: string) => (lengths.push(piece.length), encode(piece)),
    };
    expect(encodeLong(tokenizer, text).join()).toBe(encode(text).join());
    expect(Math.max(...lengths)).toBeLessThan(text.length / 2);
    for (const limit of [5, 20_000])
      expect([...encodeLong(tokenizer, text, limit)]).toEqual(encode(text).slice(0, limit));
  });
});
