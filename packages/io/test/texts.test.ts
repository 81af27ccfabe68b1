import { describe, expect, it } from 'vitest';
import { parseCorpus } from '../src/corpus.ts';
import { parseLabelledTexts, type TextColumns } from '../src/labelled-texts.ts';
import { decodeText, sourceOf } from '../src/text.ts';

const corpus = (text: string, file = 'data.jsonl') => parseCorpus(sourceOf(text, file));
const lines = (...records: unknown[]) =>
  records.map((each) => `${JSON.stringify(each)}\n`).join('');
const chat = [
  { role: 'user', content: 'Hi' },
  { role: 'assistant', content: 'Hello' },
];

describe("a language model's data", () => {
  it('keeps plain text as it is, even if it starts like JSON', () => {
    for (const text of ['# One\n\n"Two", three\n', '[1] A note\n', '{"a": 1} is JSON\n'])
      expect(corpus(text, 'book.txt')).toEqual({ kind: 'text', text, notes: [] });
  });

  it('reads the three forms from lines, whatever the name and the encoding, or from one list', () => {
    const records = [{ text: 'A' }, { prompt: 'B', completion: 'C' }, { messages: chat }];
    const utf16 = Buffer.from(`\ufeff${lines(...records).replaceAll('\n', '\r\n\r\n')}`, 'utf16le');
    for (const text of [
      lines(...records),
      decodeText(utf16, ''),
      JSON.stringify(records, null, 2),
    ]) {
      for (const file of ['data.jsonl', 'data.txt', '/dev/stdin'])
        expect(corpus(text, file)).toMatchObject({ examples: records, notes: [] });
    }
  });

  it('reads a conversation that is split in two, and contents in parts', () => {
    const completion = [{ role: 'assistant', content: [{ type: 'text', text: 'Hello' }] }];
    expect(corpus(lines({ prompt: [chat[0]], completion }))).toMatchObject({
      examples: [{ messages: chat }],
    });
  });

  it('reads a table', () => {
    expect(
      corpus('Prompt;Completion\n"One;\n# two";Three, four\nFive;Six\n', 'pairs.csv'),
    ).toMatchObject({
      examples: [
        { prompt: 'One;\n# two', completion: 'Three, four' },
        { prompt: 'Five', completion: 'Six' },
      ],
    });
  });

  it('says what it leaves out', () => {
    expect(corpus(lines({ text: 'A', id: 1 }, { text: ' ' })).notes).toEqual([
      'Left out 1 example with an empty text or answer: line 2',
      'Fields not used: "id"',
    ]);
  });

  it.each([
    ['', 'data.jsonl: it is empty'],
    ['{"text": "A"}\n\n{"text": "B', 'data.jsonl, line 3: not JSON'],
    ['{"text": "A"}\n7\n', 'line 2: it is a number, not a JSON object'],
    ['[{"text": "A"},]', 'is not one JSON list'],
    [
      lines({ instruction: 'A', output: 'B' }),
      'line 1: it needs "text", or "prompt" and "completion", or "messages", but has only "instruction", "output"',
    ],
    [lines({ prompt: 'A', completion: 4 }), '"completion" must be text'],
    [lines({ messages: [chat[0]] }), 'no message has the role "assistant"'],
    [lines({ messages: [{ role: 'gpt', content: 'A' }] }), 'the role "gpt" of message 1'],
    [lines({ messages: [chat[0], { role: 'assistant' }] }), 'message 2 needs'],
  ])('refuses %j', (text, message) => {
    expect(() => corpus(text)).toThrow(message);
  });

  it('refuses blank text, and a table of something else', () => {
    expect(() => corpus(' \n', 'book.txt')).toThrow('book.txt: it is empty');
    expect(() => corpus('a,b\n1,2\n', 'data.csv')).toThrow('needs a column headed text');
  });
});

describe("a classifier's data", () => {
  const texts = [
    '"Open, and never closed',
    '# 1, by far',
    'He said "no", twice',
    'Plain; short',
    'It ends"',
  ];
  const labels = [1, 0, 1, 1, 0];
  const inQuotes = (text: string) => `"${text.replaceAll('"', '""')}"`;
  const rows = (row: (text: string, label: number, index: number) => string) =>
    texts.map((text, index) => `${row(text, labels[index], index)}\n`).join('');
  const read = (text: string, columns?: TextColumns) =>
    parseLabelledTexts(sourceOf(text, 'data'), columns);

  it.each([
    [
      'no header, as CoLA',
      rows((text, label, i) => `s${i >> 1}\t${label}\t${label ? '' : '*'}\t${text}`),
    ],
    ['tabs, with the text first', `sentence\tlabel\n${rows((text, label) => `${text}\t${label}`)}`],
    ["a spreadsheet's tabs", rows((text, label) => `${label}\t${inQuotes(text)}`)],
    [
      'commas, with an index',
      `,text,label\n${rows((text, label, i) => `${i},${inQuotes(text)},${label}.0`)}`,
    ],
    [
      'semicolons under a title',
      `My data, 2024\n\nSatz;Klasse\n${rows((text, label) => `${inQuotes(text)};${label}`)}`,
    ],
    ['JSON Lines', rows((text, label, idx) => JSON.stringify({ idx, label, text }))],
  ])('reads %s', (_, text) => {
    expect(read(text)).toMatchObject({
      texts,
      labels: Int32Array.from(labels),
      classes: ['0', '1'],
    });
  });

  it('takes no sentence for a header, and reads a number in any spelling as one class', () => {
    expect(
      read('It has none.,n/a\nIt is good.,1E+00\nIt is bad.,0\nIt is fine.,1\n'),
    ).toMatchObject({
      classes: ['0', '1'],
      notes: ['Left out 1 row with no text or no label: line 1'],
    });
  });

  it('takes the columns that are asked for, and says what it leaves out', () => {
    const table = 'title,body,mood,label\nA,Long one,good,1\nB,Long two,,0\nC,Long three,bad,1\n';
    expect(read(table, { text: 'title', label: '3' })).toMatchObject({
      texts: ['A', 'C'],
      classes: ['bad', 'good'],
      notes: [
        'Not used: column "body", column "label"',
        'Left out 1 row with no text or no label: line 3',
      ],
    });
  });

  it.each([
    ['', 'data: it is empty'],
    ['One line\nAnother line\n', 'needs a table'],
    ['text,label\nGood,1\nBad, very bad,0\nFine,1\n', 'line 3: the row has 3 values'],
    ['text,label\nGood,0.5\nBad,1\n', 'holds "0.5", which is no class'],
    ['premise,hypothesis,label\nA b,C d,1\n', 'pairs of texts'],
  ])('refuses %j', (text, message) => {
    expect(() => read(text)).toThrow(message);
  });
});
