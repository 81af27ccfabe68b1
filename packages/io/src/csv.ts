// A table with one column of labels.
import { badInput } from '@lowbit/core';
import { isMissing, isMissingNumber, numberOf, plainText } from './csv-numbers.ts';
import { ClassNumbers, type Labelled, notesOnClasses } from './labelled.ts';
import { featuresOf, hasNames, namesRows } from './table-features.ts';
import { labelNames, openTable, type Table, titleOf } from './table-head.ts';
import { type Survey, surveyOf } from './table-survey.ts';
import type { TextSource } from './text.ts';
import { badLine, counted, quoted, some } from './wording.ts';

const advice = 'if another column holds the labels, name it with --set label=NAME';

/** The side of a square picture of at least 8 by 8 with so many pixels. */
function sideOf(pixels: number): number | undefined {
  const side = Math.sqrt(pixels);
  return Number.isInteger(side) && side >= 8 ? side : undefined;
}

/** The one column of this name, or -1. Case matters only where two names differ in nothing else. */
export function columnNamed({ names, file }: Table, name: string): number {
  const alike = [...names.keys()].filter(
    (column) => names[column].toLowerCase() === name.toLowerCase(),
  );
  const exact = alike.filter((column) => names[column] === name);
  const found = exact.length > 0 ? exact : alike;
  if (found.length < 2) return found.at(0) ?? -1;
  throw badInput(
    `${file}: columns ${some(found.map((column) => column + 1))} are all named ${quoted(name)}; choose the labels with --set label=NUMBER`,
  );
}

export function wantedColumn(table: Table, wanted: string): number {
  const { names, file, hasHeader } = table;
  const named = columnNamed(table, plainText(wanted));
  const column = named >= 0 ? named : Number(wanted) - 1;
  if (column in names) return column;
  const choices = hasHeader
    ? `one of ${some(names.filter(Boolean).map(quoted))}, or`
    : 'as it has no header,';
  throw badInput(
    `${file}: no column ${quoted(wanted)}; give ${choices} a number from 1 to ${names.length}`,
  );
}

function likeliestColumn(table: Table, surveys: readonly Survey[], rows: number) {
  for (const name of labelNames) {
    const column = columnNamed(table, name);
    if (column >= 0) return { column, isGuess: false };
  }
  const usable = [...surveys.keys()].filter((column) => {
    const survey = surveys[column];
    const isFilled = survey.numbers > 0 || survey.kinds.size > Number(rows > 1);
    const isLast = column === surveys.length - 1;
    return (
      isFilled &&
      (isLast || !namesRows(table, column, survey, rows)) &&
      !hasNames(table, column, survey)
    );
  });
  const [first, last] = [usable.at(0) ?? 0, usable.at(-1) ?? surveys.length - 1];
  const text = usable.filter((column) => surveys[column].isText);
  const outcome = table.names.some((name) => /^x$/i.test(name)) ? -1 : columnNamed(table, 'y');
  if (text.length === 1) {
    const { isWhole, min, max } = surveys[last];
    return {
      column: text[0],
      isGuess: text[0] !== last && (outcome >= 0 || (isWhole && max - min < 10)),
    };
  }
  if (outcome >= 0) return { column: outcome, isGuess: false };
  if (text.length > 1) {
    const mayBeLabels = (column: number) => {
      const { isText, isWhole, min, max, words, numbers } = surveys[column];
      return 2 * (words + numbers) > rows && (isText || (isWhole && min >= -1 && max < 100));
    };
    const column = [last, ...(text[0] === first ? [first] : []), ...text.toReversed()].find(
      mayBeLabels,
    );
    return { column: column ?? last, isGuess: true };
  }
  // Tables of digits and clothes have the label first.
  const pixels = surveys.length - 1 - first;
  return { column: sideOf(pixels) && pixels > 64 ? first : last, isGuess: false };
}

/** Gives the class that a cell names, or undefined if it is missing. */
function classReader(table: Table, column: number, survey: Survey) {
  const refuse = (cell: string, line: number, fault: string) =>
    badLine(table.file, line, `the label ${quoted(cell)} in ${titleOf(table, column)} ${fault}`);
  if (survey.firstWord && survey.words === 1 && survey.numbers > 8)
    throw refuse(
      survey.firstWord.cell,
      survey.firstWord.line,
      'is not a number, as all others are',
    );
  const isNumeric = survey.words === 0 && survey.numbers > 0;
  return (cell: string, line: number) => {
    if (isNumeric ? isMissingNumber(cell) : isMissing(cell)) return undefined;
    const number = numberOf(cell, table.mark);
    if (Number.isSafeInteger(number)) return String(number);
    if (isNumeric && number % 1) throw refuse(cell, line, `is a fraction, not a class; ${advice}`);
    return plainText(cell);
  };
}

/**
 * The labels are in the column `label`, by name or by number from 1. By default they are the column
 * with a name such as `label`, or the one of text, or the last. It holds only what it gives, and
 * goes through the text two or three times for that.
 */
export function parseTable(source: TextSource, label?: string): Labelled {
  const known = label === undefined || /^\d+$/.test(label) ? labelNames : [...labelNames, label];
  const table = openTable(source, known);
  if (table.names.length < 2)
    throw badInput(
      `${table.file}: not a table: it needs a column of labels and one or more of features`,
    );
  const wanted = label === undefined ? undefined : wantedColumn(table, label);
  const survey = surveyOf(table);
  const { column, isGuess } =
    wanted === undefined
      ? likeliestColumn(table, survey.surveys, survey.rows)
      : { column: wanted, isGuess: false };
  const origin = titleOf(table, column);
  const { count, categories, notes, write } = featuresOf(table, survey, [column]);
  const classOf = classReader(table, column, survey.surveys[column]);
  const numbers = new ClassNumbers(`${table.file}: ${origin}`);
  const [stored, places] = [new Float32Array(survey.rows * count), new Int32Array(survey.rows)];
  let [kept, firstUnlabelled] = [0, 0];
  for (const row of table.rows()) {
    const name = classOf(row.cells[column] ?? '', row.line);
    if (name === undefined) firstUnlabelled ||= row.line;
    else {
      write(row, stored, kept * count);
      places[kept++] = numbers.placeOf(name);
    }
  }
  if (kept === 0) throw badInput(`${table.file}: ${origin} has no label; ${advice}`);
  const values = stored.subarray(0, kept * count);
  const classes = numbers.sorted(places.subarray(0, kept));
  const hasText = categories.some(Boolean);
  const isByte = (value: number) =>
    Number.isNaN(value) || (Number.isInteger(value) && value >= 0 && value < 256);
  const side = !hasText && sideOf(count);
  return {
    values,
    features: count,
    categories: hasText ? categories : undefined,
    image: side && values.every(isByte) ? [side, side, 1] : undefined,
    ...classes,
    origin,
    testCount: 0,
    notes: [
      ...(isGuess ? [`The labels are guessed to be ${origin}; ${advice}`] : []),
      ...table.notes,
      ...notes,
      ...(firstUnlabelled
        ? [
            `Left out for want of a label: ${counted(survey.rows - kept, 'row')}, from line ${firstUnlabelled}`,
          ]
        : []),
      ...notesOnClasses(classes),
    ],
  };
}
