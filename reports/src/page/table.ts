// The table of all rows. It filters and sorts every row, and draws one page of them.
import { naturalOrder, remember, unique } from '../collections.ts';
import { namingColumns, type RowColumn, rowColumns } from '../html/columns.ts';
import { markup, scrolling, tableBody } from '../html/markup.ts';
import type { ReportRow } from '../report.ts';
import { formatBackend, plural } from '../wording.ts';
import { addSelect, append, fill } from './dom.ts';
import { filterOf } from './filter.ts';

const firstPage = 25;
const nextPage = 200;

const measureNames = [
  ...([
    'time',
    'error',
    'realisticError',
    'tokenRate',
    'overF32',
    'overPeer',
    'state',
    'held',
  ] as const),
  ...(['peak', 'launches', 'variance', 'status'] as const),
];

function sorted(rows: ReportRow[], { value }: RowColumn, direction: number): ReportRow[] {
  const values = rows.map(value);
  const texts = unique(values.filter((item) => typeof item === 'string')).sort(naturalOrder);
  const rank = new Map(texts.map((text, index) => [text, index]));
  const keys = values.map((item) => (typeof item === 'string' ? rank.get(item) : item));
  const order = keys.map((key) => (key === undefined ? Number.MAX_VALUE : key * direction));
  return [...rows.keys()].sort((a, b) => order[a] - order[b]).map((index) => rows[index]);
}

/** Returns a function that draws the table again. */
export function addRowTable(
  parent: Element,
  all: ReportRow[],
  severalMachines: boolean,
): () => void {
  const measures = measureNames.map((name) => rowColumns[name]);
  const columns = [...namingColumns(severalMachines), ...measures].filter((column) =>
    all.some((row) => column.value(row) !== undefined),
  );
  const texts = new Map<ReportRow, string>();
  const textOf = (row: ReportRow) =>
    remember(texts, row, () =>
      [
        row.workload,
        row.options,
        row.shape,
        row.machine,
        formatBackend(row),
        row.variant,
        row.status,
      ]
        .join(' ')
        .toLowerCase(),
    );
  let [ordered, shown, wantedStatus] = [all, firstPage, ''];

  const controls = append(parent, markup`<div class="controls"></div>`);
  const search = append<HTMLInputElement>(
    controls,
    markup`<input type="search" aria-label="Filter rows" placeholder="Filter by workload, shape, backend or machine">`,
  );
  const titles = columns.map((c) => markup`<th class="${c.kind}"><button>${c.title}</button></th>`);
  const table = append(
    parent,
    scrolling(markup`<table><thead><tr>${titles}</tr></thead><tbody></tbody></table>`),
  );
  const headers = [...table.getElementsByTagName('th')];
  const footer = append(parent, markup`<div class="controls"></div>`);
  const count = append(footer, markup`<p class="note" role="status"></p>`);
  const more = append(footer, markup`<button>Show more</button>`);

  function draw(rowsToShow: number): void {
    const matches = filterOf(search.value);
    const matching = ordered.filter(
      (row) => (wantedStatus === '' || row.status === wantedStatus) && matches(textOf(row)),
    );
    shown = Math.min(rowsToShow, matching.length);
    const used = columns.filter(
      ({ value }) => matching.length === 0 || matching.some((row) => value(row) !== undefined),
    );
    headers.forEach((header, index) => (header.hidden = !used.includes(columns[index])));
    fill(table.getElementsByTagName('tbody')[0], tableBody(used, matching.slice(0, shown)));
    count.textContent = `${shown} of ${plural(matching.length, 'row')}`;
    more.hidden = shown === matching.length;
  }

  const statuses = unique(all.map((row) => row.status));
  if (statuses.length > 1) {
    addSelect(controls, 'Status', ['Any status', ...statuses], 0, (index) => {
      wantedStatus = statuses[index - 1] ?? '';
      draw(firstPage);
    });
  }
  search.addEventListener('input', () => draw(firstPage));
  more.addEventListener('click', () => draw(shown + nextPage));
  headers.forEach((header, index) =>
    header.addEventListener('click', () => {
      const descending = header.ariaSort === 'ascending';
      for (const other of headers) other.ariaSort = null;
      header.ariaSort = descending ? 'descending' : 'ascending';
      ordered = sorted(all, columns[index], descending ? -1 : 1);
      draw(Math.max(shown, firstPage));
    }),
  );
  draw(firstPage);
  return () => draw(Math.max(shown, firstPage));
}
