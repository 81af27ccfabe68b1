// Turns the columns of a table into features, and says what it did to each.
import { badInput } from '@lowbit/core';
import { isMissing, plainText } from './csv-numbers.ts';
import type { Row } from './csv-rows.ts';
import { isDistinct, type Table, titleOf } from './table-head.ts';
import { checkNumbers, maxCategories, type Survey, valueOf } from './table-survey.ts';
import { badLine, noteOn, quoted, twinsIn } from './wording.ts';

/** What pandas, R and spreadsheets call a column that only names the rows. */
export const isRowName = (name: string) =>
  /^(|id|unnamed: ?\d+(\.\d+)?|\.\.\.1|row[ ._]?(names?|id)|level_0|#)$/i.test(name);
/** Such a column names the rows if no two are alike in it. */
const mayBeRowName = (name: string) =>
  /^(.*[ ._-]id|id[ ._-].*|index|idx|row|s?[ ._]?no\.?|nr\.?|obs|serial|(row|sample|serial|case|record)[ ._]?(no\.?|num|number))$/i.test(
    name,
  ) || /[a-z]I[Dd]$/.test(name);

/** Fewer rows could be all different, or in order, by chance. */
const minRowsToJudge = 8;

/** Whether the column's words are so varied that they name rows, not kinds of them. */
export function hasNames(table: Table, column: number, { isText, kinds, words }: Survey): boolean {
  if (!isText || words < minRowsToJudge) return false;
  return kinds.size > maxCategories ? isDistinct(table.sample, column) : kinds.size === words;
}

/** Whether it holds each number from 0 or 1 up to the number of rows. */
function countsRows(table: Table, column: number, survey: Survey, rows: number): boolean {
  const { numbers, isWhole, min, max } = survey;
  const spans = numbers === rows && isWhole && (min === 0 || min === 1) && max - min + 1 === rows;
  return spans && rows >= minRowsToJudge && isDistinct(table.sample, column);
}

export function namesRows(table: Table, column: number, survey: Survey, rows: number): boolean {
  const name = table.names[column];
  if (table.hasHeader && isRowName(name)) return true;
  if (/^(|X|V1)$/.test(name)) return countsRows(table, column, survey, rows);
  return mayBeRowName(name) && survey.isWhole && isDistinct(table.sample, column);
}

interface Feature {
  readonly column: number;
  /** For text: the place of each category. */
  readonly places?: ReadonlyMap<string, number>;
  /** Numbers are stored as `(value - offset) / unit`. */
  readonly offset: number;
  readonly unit: number;
}

/** f32 has 24 bits, so the differences of timestamps or coordinates would be rounded away. */
function scalingOf({ min, max }: Survey) {
  const [size, range] = [Math.max(-min, max), max - min];
  const isFar = range > 0 && size > (size > 2 ** 24 ? 2 : 1024) * range;
  return { offset: isFar ? min : 0, unit: range > 0 && range < 1e-20 ? range : 1 };
}

export interface Features {
  readonly count: number;
  /** For each feature, its number of categories, or 0. */
  readonly categories: number[];
  readonly notes: string[];
  /** Puts a row's features into `values` from `start`. A missing number is NaN, and a missing category -1. */
  write(row: Row, values: Float32Array, start: number): void;
}

/** Features from all columns but those that are `taken`. */
export function featuresOf(
  table: Table,
  { rows, surveys }: { rows: number; surveys: Survey[] },
  taken: readonly number[],
): Features {
  const title = (column: number) => titleOf(table, column);
  const [leftOut, suspect]: string[][] = [[], []];
  let columns = [...surveys.keys()].filter((column) => {
    const survey = surveys[column];
    if (taken.includes(column)) return false;
    if (survey.numbers + survey.kinds.size === 0) {
      if (table.names[column] || !table.hasHeader) leftOut.push(`${title(column)} (empty)`);
      return false;
    }
    if (namesRows(table, column, survey, rows)) {
      const isStray = table.names[column] === '' && column > 0;
      leftOut.push(
        `${title(column)} (${isStray && table.hasHeader ? 'no heading' : 'names the rows'})`,
      );
      return false;
    }
    checkNumbers(table, column, survey);
    if (countsRows(table, column, survey, rows)) suspect.push(title(column));
    return true;
  });

  // The numbers in a column of text are categories too.
  const mixed = columns.filter((column) => surveys[column].isText && surveys[column].numbers > 0);
  for (const { cells } of mixed.length > 0 ? table.rows() : []) {
    for (const column of mixed)
      if (!isMissing(cells[column] ?? '')) surveys[column].addKind(plainText(cells[column]));
  }
  columns = columns.filter((column) => {
    const { isText, kinds, words, numbers, firstWord } = surveys[column];
    const filled = words + numbers;
    const isVaried =
      kinds.size > maxCategories || (filled >= minRowsToJudge && 2 * kinds.size > filled);
    if (isText && isVaried)
      leftOut.push(
        `${title(column)} (text with too many different values, such as ${quoted(firstWord?.cell ?? '')})`,
      );
    return !(isText && isVaried);
  });
  if (columns.length === 0) {
    const why = noteOn('; left out', leftOut).join('');
    throw badInput(`${table.file}: it has no column of features${why}`);
  }

  const features = columns.map((column): Feature => {
    const survey = surveys[column];
    if (!survey.isText) return { column, ...scalingOf(survey) };
    const places = new Map([...survey.kinds].sort().map((kind, place) => [kind, place]));
    return { column, places, offset: 0, unit: 1 };
  });
  const listed = (what: string, detail: (feature: Feature, survey: Survey) => string | false) =>
    noteOn(
      what,
      features.flatMap((feature) => {
        const text = detail(feature, surveys[feature.column]);
        return text === false ? [] : title(feature.column) + text;
      }),
    );
  return {
    count: features.length,
    categories: features.map(({ places }) => places?.size ?? 0),
    notes: [
      ...noteOn('Left out', leftOut),
      ...noteOn('Kept, though it seems to number the rows (name it id to leave it out)', suspect),
      ...listed(
        'Text, with a feature for each value',
        ({ places }) => !!places && ` (${places.size})`,
      ),
      ...listed('Spellings that are taken as different values', ({ places }) => {
        const twins = places && twinsIn(places.keys());
        return twins !== undefined && ` (${twins})`;
      }),
      ...listed(
        "Missing numbers, filled with the column's mean",
        ({ places }, { numbers }) => !places && numbers < rows && ` (${rows - numbers})`,
      ),
      ...listed('Dates, read as seconds', ({ places }, { dates }) => !places && dates > 0 && ''),
      ...listed(
        'Counted from the least value, so that f32 keeps the differences',
        ({ offset }) => offset !== 0 && '',
      ),
      ...listed('Scaled up to the range of f32', ({ unit }) => unit !== 1 && ''),
    ],
    write({ cells, line }, values, start) {
      for (let index = 0; index < features.length; index++) {
        const { column, places, offset, unit } = features[index];
        const cell = cells[column] ?? '';
        values[start + index] = places
          ? (places.get(cell) ?? places.get(plainText(cell)) ?? -1)
          : (valueOf(cell, table) - offset) / unit;
        if (Math.abs(values[start + index]) === Infinity)
          throw badLine(
            table.file,
            line,
            `${title(column)} is ${quoted(cell)}, which is too large for f32`,
          );
      }
    },
  };
}
