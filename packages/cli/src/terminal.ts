// Tables, colours and progress. Results go to standard output, and all else to standard error.
import { oneLine } from '@lowbit/reports/wording';
import { SingleBar } from 'cli-progress';
import Table from 'cli-table3';
import { styleText } from 'node:util';

const coloured = process.stdout.isTTY && process.stdout.hasColors();

export function paint(style: 'bold' | 'dim' | 'green' | 'red' | 'yellow', text: string): string {
  return coloured && text ? styleText(style, text) : text;
}

export function note(text: string): void {
  process.stderr.write(`${oneLine(text)}\n`);
}

export function printJson(value: unknown): void {
  console.log(JSON.stringify(value, null, 2));
}

export interface Column<Item> {
  title: string;
  align?: 'right';
  cell(item: Item): string;
}

const borderParts = ['top', 'bottom'].flatMap((edge) => [
  edge,
  `${edge}-mid`,
  `${edge}-left`,
  `${edge}-right`,
]);
const noBorders = Object.fromEntries(
  [...borderParts, 'left', 'left-mid', 'mid', 'mid-mid', 'right', 'right-mid', 'middle'].map(
    (part) => [part, ''],
  ),
);

/** The line of titles, and a line for each item. A column with nothing in it is left out. */
export function tableLines<Item>(
  columns: readonly Column<Item>[],
  items: readonly Item[],
): string[] {
  const used = columns.filter((column) => items.some((item) => column.cell(item) !== ''));
  const table = new Table({
    chars: noBorders,
    colAligns: used.map(({ align }) => align ?? 'left'),
    style: { head: [], border: [], 'padding-left': 2, 'padding-right': 0 },
  });
  table.push(used.map(({ title }) => paint('dim', title)));
  for (const item of items) table.push(used.map((column) => column.cell(item)));
  return table
    .toString()
    .split('\n')
    .map((line) => line.trimEnd());
}

/** A bar on a terminal. In a log, a line whenever the label changes. */
export class Progress {
  #bar?: SingleBar;
  #label?: string;

  update(done: number, total: number, label: string): void {
    if (process.stderr.isTTY) {
      if (!this.#bar) {
        const format = '{bar} {percentage}%  {duration_formatted}  {label}';
        this.#bar = new SingleBar({
          format,
          barsize: 24,
          barCompleteChar: '█',
          barIncompleteChar: '░',
          clearOnComplete: true,
          linewrap: false,
        });
        this.#bar.start(total, done, { label });
      }
      this.#bar.update(done, { label });
    } else if (label !== this.#label) {
      note(`[${Math.floor(done)}/${total}] ${label}`);
    }
    this.#label = label;
  }

  stop(): void {
    this.#bar?.stop();
    this.#bar = undefined;
  }
}
