// The rows of edge lists and label files, which have more kinds of comment than tables do.
import { badInput } from '@lowbit/core';
import { failures, isFailedFormula, plainText } from './csv-numbers.ts';
import { layoutOf, type Row, rowsOf } from './csv-rows.ts';
import { firstLines, type TextSource } from './text.ts';
import { badLine, noteOn, quoted } from './wording.ts';

const commentStart = String.raw`^[ \t]*(?:#(?!${failures})|%|//)`;
/** Whole lines, the ends of lines, and the dictionary that NetworkX writes after an edge. */
const comments = new RegExp(String.raw`${commentStart}.*$|[ \t]#(?:[ \t][^"\n]*)?$`, 'gm');
const attributes = /[ \t,;|]\{(?:'.*)?\}$/gm;
/** With no space after its mark, it may be a row that starts with a hashtag. */
const tightComment = /^[ \t]*[#%]\p{L}\S*[ \t,;|]\S+$/mu;

const otherFormats: [start: RegExp, name: string][] = [
  [/^\s*<(\?xml|graphml|gexf)/i, 'GraphML or GEXF'],
  [/^\s*(Creator .*\s+(Version .*\s+)?)?graph\s+\[/, 'GML'],
  [/^\s*\*(vertices|network)/i, "Pajek's format"],
  [/^\s*(strict )?(di)?graph\b.*\{/, 'DOT'],
  [/^\s*(\{\s*"|\[\s*[[{])/, 'JSON or a printed array'],
];

export function refuseFailedFormula(cell: string, file: string, line: number): void {
  if (isFailedFormula(cell))
    throw badLine(file, line, `${quoted(cell)} is a spreadsheet's error, not a value`);
}

/** One spelling for each name, and each whole number: a column with gaps is often exported as `3.0`. */
export function canonical(cell: string): string {
  if (/^\d+$/.test(cell)) return cell[0] === '0' ? cell.replace(/^0+(?=\d)/, '') : cell;
  const whole = /^[+-]?\d+([.,]0+|(\.\d+)?e\+?\d+)?$/i.test(cell) && Number(cell.replace(',', '.'));
  return Number.isSafeInteger(whole) ? String(whole) : plainText(cell);
}

export const isWhole = (name: string) => /^\d{1,15}$/.test(name);

export interface GraphTable {
  readonly file: string;
  /** The first rows, with any header. Titles are left out. */
  readonly sample: readonly Row[];
  readonly notes: readonly string[];
  rows(): Iterable<Row>;
}

/**
 * `isHeader` is asked of a comment right above the rows, as NumPy and SNAP write headers so.
 * `isGrouping` tells a wide title, such as the upper row of a header of two.
 */
export function openGraphTable(
  source: TextSource,
  isHeader: (cells: readonly string[]) => boolean,
  isGrouping?: (row: Row) => boolean,
): GraphTable {
  const { file } = source;
  const start = firstLines(source, 200);
  const other = otherFormats.find(([pattern]) => pattern.test(start.slice(0, 512)));
  if (other)
    throw badInput(`${file}: it is ${other[1]}; save it as CSV, with a row for each edge or node`);
  const plain: TextSource = {
    ...source,
    *pieces() {
      for (const piece of source.pieces())
        yield /[#%/{]/.test(piece) ? piece.replace(comments, '').replace(attributes, '') : piece;
    },
  };
  const { separator, columns, firstRows } = layoutOf(plain);
  const isTitle = ({ cells }: Row) => columns > 1 && cells.length === 1 && !isWhole(cells[0]);
  const first = firstRows.find((row) => !isTitle(row) && !isGrouping?.(row))?.line ?? 0;
  const lines = start.split('\n');
  const names = lines[first - 2]
    ?.match(/^[#%]\s*(.*\S)/)?.[1]
    .split(separator === ' ' ? /\s+/ : separator)
    .map((name) => name.trim());
  const isNamed =
    names?.length === columns &&
    isHeader(names) &&
    !isHeader(firstRows.find(({ line }) => line === first)?.cells ?? []);
  const header: Row[] = isNamed ? [{ cells: names, width: columns, line: first - 1 }] : [];
  const tight = lines.findIndex(
    (text, index) => index >= first && tightComment.test(text.slice(0, 200)),
  );
  return {
    file,
    sample: [...header, ...firstRows.filter(({ line }) => line >= first)],
    notes: [
      ...noteOn(
        `${file}: skipped above the rows`,
        firstRows
          .filter(({ line }) => line < first)
          .map(({ line, cells }) => `line ${line} (${quoted(cells[0])})`),
      ),
      ...(/\{'.*\}$/m.test(start) ? [`${file}: the attributes in braces are not used`] : []),
      ...(tight < 0
        ? []
        : [
            `${file}: lines such as ${tight + 1} are skipped as comments; put quotes round a name that starts with # or %`,
          ]),
    ],
    *rows() {
      yield* header;
      for (const row of rowsOf(plain, separator)) if (row.line >= first) yield row;
    },
  };
}

/** Those of `names` that are in the table from line `from` on. */
export function mentionedIn(
  table: GraphTable,
  names: ReadonlySet<string>,
  from: number,
): Set<string> {
  const found = new Set<string>();
  for (const { cells, line } of table.rows()) {
    if (line < from) continue;
    for (const name of cells.map(canonical)) if (names.has(name)) found.add(name);
    if (found.size === names.size) break;
  }
  return found;
}
