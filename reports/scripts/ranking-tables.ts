// How the shapes of the full suite stand against the best peer of their kind.
import { compare } from '../src/compare.ts';
import { markdownTable } from '../src/formats/markdown-text.ts';
import { peerName } from '../src/peer-name.ts';
import { isTimed, type Source, type TimedRow } from '../src/report.ts';
import { formatRatio } from '../src/wording.ts';

/** A row may trail the same work by 3%, and may not trail f32 at all. */
const leastRatio = (row: TimedRow) => (row.overPeer?.workload === row.workload ? 0.97 : 1);

/** The same rows, timed by their quickest samples, which other tenants have disturbed least. */
function byQuickest({ results, ...source }: Source): Source {
  const rows = results.results.map((row) =>
    row.samplesNs
      ? {
          ...row,
          samplesNs: row.samplesNs.map((list) => [Math.min(...list)]),
          turnsNs: undefined,
          medianNs: Math.min(...row.samplesNs.flat()),
        }
      : row,
  );
  return { ...source, results: { ...results, results: rows } };
}

function standingsOf(source: Source) {
  const [typical, quickest] = [source, byQuickest(source)].map((some) =>
    compare([some]).rows.filter(isTimed),
  );
  return typical.flatMap((row, index) => {
    const [median, best] = [row.overPeer, quickest[index].overPeer];
    if (!median || !best) return [];
    const misses = [median, best].filter(({ ratio }) => ratio < leastRatio(row)).length;
    const [runtime] = (row.runtime ?? source.results.machine.runtime ?? '').split('.');
    const where = `${row.backend}, ${runtime}${row.threads === 1 ? ', 1 thread' : ''}`;
    return [{ row, where, median, best, misses }];
  });
}

/** Each source is one run of one backend. */
export function rankingTables(sources: readonly Source[]): string {
  const runs = sources.map(standingsOf);
  const summary = markdownTable(
    ['Backend', 'Rows>', 'Level or ahead>', 'Unclear>', 'Behind>'],
    runs.map((run) => [
      run[0].where,
      String(run.length),
      ...[0, 1, 2].map((count) => String(run.filter(({ misses }) => misses === count).length)),
    ]),
  );
  const behind = markdownTable(
    ['Backend', 'Work', 'Shape', 'Against', 'By medians>', 'By quickest samples>'],
    runs
      .flatMap((run) =>
        run.filter(({ misses }) => misses === 2).sort((a, b) => a.best.ratio - b.best.ratio),
      )
      .map(({ row, where, median, best }) => [
        where,
        `${row.workload} ${row.options}`.trim(),
        row.shape,
        peerName(median, row),
        formatRatio(median.ratio),
        formatRatio(best.ratio),
      ]),
  );
  return [summary, 'The rows that are behind:', behind].join('\n\n');
}
