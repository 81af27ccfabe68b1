// Texts with labels, for a classifier: a table, or JSON Lines with the same columns as fields.
import { badInput } from '@lowbit/core';
import { isMissing, isNumber, numberOf, plainText } from './csv-numbers.ts';
import { proseLayoutOf, type Row } from './csv-rows.ts';
import { columnNamed, wantedColumn } from './csv.ts';
import { holdsJson, recordsOf } from './json-lines.ts';
import { type Labelled, notesOnClasses, numberClasses } from './labelled.ts';
import { labelNames, openTable, type Table, titleOf } from './table-head.ts';
import type { TextSource } from './text.ts';
import { counted, noteOn, quoted, some } from './wording.ts';

export interface LabelledTexts extends Pick<Labelled, 'labels' | 'classes' | 'origin' | 'notes'> {
  readonly texts: readonly string[];
}

/** Columns by name, or by number from 1. */
export interface TextColumns {
  readonly text?: string;
  readonly label?: string;
}

const textNames = ['text', 'sentence', 'review', 'content', 'message', 'comment', 'tweet'];
const pairNames = [
  ['sentence1', 'sentence2'],
  ['question1', 'question2'],
  ['premise', 'hypothesis'],
  ['question', 'sentence'],
  ['text_a', 'text_b'],
];

/** JSON records as a table with a column for each field. Lists and objects are no cells. */
function tableOfRecords(source: TextSource): Table {
  const records = [...recordsOf(source)];
  if (records.length === 0) throw badInput(`${source.file}: it is empty`);
  const names = [...new Set(records.flatMap(({ fields }) => Object.keys(fields)))];
  const cellOf = (value: unknown) =>
    typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean'
      ? String(value)
      : '';
  const rows = records.map(({ fields, place }) => ({
    cells: names.map((name) => cellOf(fields[name])),
    width: names.length,
    line: Number(place.replace(/\D/g, '')),
  }));
  return {
    file: source.file,
    names,
    hasHeader: true,
    mark: '.',
    sample: rows,
    notes: [],
    rows: () => rows,
  };
}

/** `1`, `1.0`, `1,0` and `1E+00` are one class. */
function classOf(cell: string): string {
  const plain = plainText(cell.trim());
  const number = numberOf(plain.normalize('NFKC'), /,0{1,2}$/.test(plain) ? ',' : '.');
  return Number.isSafeInteger(number) ? String(number) : plain;
}

function surveyOf(rows: readonly Row[], column: number) {
  const cells = rows.map(({ cells }) => cells[column] ?? '').filter((cell) => !isMissing(cell));
  const words = cells.filter((cell) => !isNumber(cell.normalize('NFKC')));
  return {
    column,
    filled: cells.length,
    kinds: new Set(cells).size,
    isNumeric: 2 * words.length < cells.length,
    /** Of its different words, so that a long name of a class does not pass for the text. */
    letters: [...new Set(words)].reduce((sum, cell) => sum + cell.length, 0),
  };
}

function namedColumn(table: Table, wanted: string | undefined, names: readonly string[]) {
  if (wanted !== undefined) return wantedColumn(table, wanted);
  return names.map((name) => columnNamed(table, name)).find((column) => column >= 0);
}

/**
 * Without names, the texts are the column with most letters. The labels are a column that is filled
 * and repeats itself: numbers before words, and then the one with fewest classes.
 */
function chooseColumns(table: Table, rows: readonly Row[], wanted: TextColumns) {
  const surveys = table.names.map((_, column) => surveyOf(rows, column));
  const namedLabel = namedColumn(table, wanted.label, labelNames);
  const namedText = namedColumn(table, wanted.text, textNames);
  const [wordiest] = surveys
    .filter(({ column, letters }) => column !== namedLabel && letters > 0)
    .sort((a, b) => b.letters - a.letters);
  const text = namedText ?? (wordiest as typeof wordiest | undefined)?.column;
  if (text === undefined) throw badInput(`${table.file}: no column holds text`);
  const others = surveys.filter(({ column, filled }) => column !== text && filled > 0);
  const faults = ({ filled, kinds, isNumeric }: (typeof surveys)[number]) =>
    4 * Number(kinds === filled && filled > 2) +
    4 * Number(filled < 0.9 * rows.length) +
    2 * Number(kinds < 2) +
    Number(!isNumeric);
  const label =
    namedLabel ?? others.sort((a, b) => faults(a) - faults(b) || a.kinds - b.kinds).at(0)?.column;
  if (label === undefined || label === text)
    throw badInput(
      `${table.file}: it has no column of labels beside the texts in ${titleOf(table, text)}`,
    );
  const isGuess = table.names.length > 2 && (namedLabel === undefined || namedText === undefined);
  return { text, label, isGuess };
}

function checkLabels(table: Table, column: number, names: readonly string[]): void {
  const advice = 'if another column holds the labels, head it "label"';
  const fraction = names.every(isNumber) && names.find((name) => !/^-?\d+$/.test(name));
  const origin = `${table.file}: ${titleOf(table, column)}`;
  if (names.length === 0) throw badInput(`${origin} has no label; ${advice}`);
  if (fraction) throw badInput(`${origin} holds ${quoted(fraction)}, which is no class; ${advice}`);
  if (names.length >= 8 && new Set(names).size === names.length)
    throw badInput(`${origin} holds no classes, as no two rows are alike; ${advice}`);
}

export function parseLabelledTexts(source: TextSource, wanted: TextColumns = {}): LabelledTexts {
  const given = [wanted.text, wanted.label].filter((name): name is string => /\D/.test(name ?? ''));
  const known = [...labelNames, ...textNames, ...pairNames.flat(), ...given];
  const table = holdsJson(source, known)
    ? tableOfRecords(source)
    : openTable(source, known, proseLayoutOf(source));
  const { file, names } = table;
  if (names.length < 2)
    throw badInput(`${file}: a classifier needs a table with a column of texts and one of labels`);
  const pair = pairNames.find((both) => both.every((name) => columnNamed(table, name) >= 0));
  if (pair && wanted.text === undefined) {
    throw badInput(
      `${file}: pairs of texts (${some(pair.map(quoted))}) are not supported; join them in one column headed "text"`,
    );
  }
  const all = [...table.rows()];
  const { text, label, isGuess } = chooseColumns(table, all, wanted);
  const isWhole = ({ cells }: Row) =>
    /\S/.test(cells[text] ?? '') && !isMissing((cells[label] ?? '').trim());
  const rows = all.filter(isWhole);
  const labels = rows.map(({ cells }) => classOf(cells[label]));
  checkLabels(table, label, labels);
  const origin = titleOf(table, label);
  const classes = numberClasses(labels, `${file}: ${origin}`);
  const left = all.filter((row) => !isWhole(row)).map(({ line }) => `line ${line}`);
  const unused = [...names.keys()].filter((column) => column !== text && column !== label);
  return {
    texts: rows.map(({ cells }) => cells[text]),
    ...classes,
    origin,
    notes: [
      ...(isGuess
        ? [
            `The texts are taken to be ${titleOf(table, text)} and the labels ${origin}; to choose others, head them "text" and "label"`,
          ]
        : noteOn(
            'Not used',
            unused.map((column) => titleOf(table, column)),
          )),
      ...table.notes,
      ...(table.hasHeader && !names.some((name) => known.includes(name.toLowerCase()))
        ? [`The header is taken to be ${some(names.map(quoted))}`]
        : []),
      ...noteOn(`Left out ${counted(left.length, 'row')} with no text or no label`, left),
      ...notesOnClasses(classes),
    ],
  };
}
