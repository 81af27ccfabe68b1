import { formatDuration, oneLine, plural } from '@lowbit/reports';
import { groupBy } from '@lowbit/reports/collections';
import { escapeMarkdown, markdownTable } from '@lowbit/reports/formats/markdown-text';
import { xmlText } from '@lowbit/reports/formats/xml-text';
import { fails, type GateResult, type GateRow, type Verdict } from './verdicts.ts';

const worstFirst: Verdict[] = ['wrong', 'slower', 'missing', 'inconclusive', 'faster', 'same'];

/** GitHub drops a job summary of more than 1 MiB. */
const maxSummaryRows = 1000;

function percent(ratio: number | undefined): string {
  if (ratio === undefined) return '';
  return ratio > 10
    ? 'over +900%'
    : `${ratio < 1 ? '−' : '+'}${Math.abs(100 * (ratio - 1)).toFixed(1)}%`;
}

const bounds = ({ low, high }: GateRow) =>
  low === undefined ? '' : `${percent(low)} to ${percent(high)}`;

const sortedRows = ({ rows }: GateResult) =>
  rows.toSorted((a, b) => worstFirst.indexOf(a.verdict) - worstFirst.indexOf(b.verdict));

function conclusion(result: GateResult): string {
  const counts = [...groupBy(sortedRows(result), ({ verdict }) => verdict)].map(
    ([verdict, rows]) => `${rows.length} ${verdict}`,
  );
  if (result.skipped.length > 0) counts.push(`${result.skipped.length} not compared`);
  const opening = { pass: 'Passed', fail: 'Failed', inconclusive: 'Inconclusive' }[result.outcome];
  return `${opening} at a threshold of ${result.thresholdPercent}%: ${counts.join(', ')}`;
}

/** A title that ends in `>` is aligned right. */
const titles = ['Verdict', 'Row', 'Base>', 'Head>', 'Change in time>', 'Bounds or reason'];

function tableRows(result: GateResult): string[][] {
  return [
    ...sortedRows(result).map((row) => [
      row.verdict,
      row.name,
      formatDuration(row.baseNs),
      formatDuration(row.headNs),
      percent(row.ratio),
      row.reason ?? bounds(row),
    ]),
    ...result.skipped.map(({ name, reason }) => ['not compared', name, '', '', '', reason]),
  ].map((cells) => cells.map(oneLine));
}

export function plainText(result: GateResult): string {
  const rows = [titles.map((title) => title.replace('>', '')), ...tableRows(result)];
  const widths = titles.map((_, i) =>
    rows.reduce((width, row) => Math.max(width, row[i].length), 0),
  );
  const pad = (cell: string, i: number) =>
    titles[i].endsWith('>') ? cell.padStart(widths[i]) : cell.padEnd(widths[i]);
  return [...rows.map((row) => row.map(pad).join('  ').trimEnd()), '', conclusion(result)].join(
    '\n',
  );
}

export function jobSummary(result: GateResult): string {
  const rows = tableRows(result);
  const parts = [
    '## Performance gate',
    `**${conclusion(result)}**`,
    escapeMarkdown(`Base ${result.base}, head ${result.head}.`),
    markdownTable(titles, rows.slice(0, maxSummaryRows)),
  ];
  if (rows.length > maxSummaryRows)
    parts.push(`And ${plural(rows.length - maxSummaryRows, 'more row')}.`);
  return `${parts.join('\n\n')}\n\n`;
}

/** A test case for each row. Inconclusive rows are skipped ones, so that they do not show as passes. */
export async function junitXml({ rows, skipped }: GateResult): Promise<string> {
  const { create } = await import('xmlbuilder2');
  const suite = create({ version: '1.0', encoding: 'UTF-8' })
    .ele('testsuites')
    .ele('testsuite', {
      name: 'lowbit gate',
      tests: rows.length + skipped.length,
      failures: rows.filter(fails).length,
      errors: 0,
      skipped: skipped.length + rows.filter(({ verdict }) => verdict === 'inconclusive').length,
    });
  const addCase = ({ name, backend }: Pick<GateRow, 'name' | 'backend'>) =>
    suite.ele('testcase', { name: xmlText(name), classname: xmlText(backend) });
  for (const row of rows) {
    const message = xmlText(
      `${row.verdict}: ${row.reason ?? `${percent(row.ratio)} (${bounds(row)})`}`,
    );
    const testCase = addCase(row);
    if (fails(row)) testCase.ele('failure', { type: row.verdict, message });
    else if (row.verdict === 'inconclusive') testCase.ele('skipped', { message });
  }
  for (const row of skipped) addCase(row).ele('skipped', { message: xmlText(row.reason) });
  return `${suite.end({ prettyPrint: true })}\n`;
}
