// What a language model learns from: plain text, or examples in JSON Lines or in a table.
import { badInput } from '@lowbit/core';
import { proseLayoutOf } from './csv-rows.ts';
import { type Corpus, corpusOf, forms } from './examples.ts';
import { holdsJson, recordsOf } from './json-lines.ts';
import { openTable } from './table-head.ts';
import type { TextSource } from './text.ts';

export type { Corpus, Example } from './examples.ts';

function corpusOfTable(source: TextSource): Corpus {
  const table = openTable(source, forms.flat(), proseLayoutOf(source));
  const names = table.names.map((name, column) => name.toLowerCase() || `column ${column + 1}`);
  if (!names.includes('text') && !(names.includes('prompt') && names.includes('completion'))) {
    throw badInput(
      `${source.file}: for a language model a table needs a column headed text, or two headed prompt and completion; to read it as plain text, name it .txt`,
    );
  }
  const records = Array.from(table.rows(), ({ cells, line }) => ({
    fields: Object.fromEntries(names.map((name, column) => [name, cells[column] ?? ''])),
    place: `line ${line}`,
  }));
  return corpusOf(records, source.file, table.notes);
}

/** JSON is known by the file's name or its start, and a table by its name. All else is plain text. */
export function parseCorpus(source: TextSource): Corpus {
  const { file } = source;
  if (holdsJson(source, forms.flat())) return corpusOf(recordsOf(source), file);
  if (/\.[ct]sv(\.gz)?$/i.test(file)) return corpusOfTable(source);
  const text = [...source.pieces()].join('');
  if (text.includes('\0')) throw badInput(`${file}: not text: it has NUL characters`);
  if (!/\S/.test(text)) throw badInput(`${file}: it is empty`);
  return { kind: 'text', text, notes: [] };
}
