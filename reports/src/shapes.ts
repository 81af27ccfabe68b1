// Short names for a row's parameters, which still tell all different work apart.
import { groupBy } from './collections.ts';
import { baselineOf, familyOf } from './identity.ts';
import type { ListedRow } from './report.ts';
import { formatParams } from './wording.ts';

function varyingKeys(rows: ListedRow[]): Set<string> {
  const keys = new Set(rows.flatMap(({ params }) => Object.keys(params)));
  const [first] = rows;
  return new Set([...keys].filter((key) => rows.some((r) => r.params[key] !== first.params[key])));
}

/** Sizes that usually equal another. */
const follows = new Map(Object.entries({ kvHeads: 'heads', keys: 'seq', valueDim: 'dim' }));

/** Leaves out flags that are off, sizes that follow another, and rates that all rows have in common. */
function shownKeys({ params }: ListedRow, keys: string[], varying: Set<string>): string[] {
  return keys.filter((key) => {
    const value = params[key];
    if (!Object.hasOwn(params, key) || value === false) return false;
    if (value === params[follows.get(key) ?? '']) return false;
    return varying.has(key) || typeof value !== 'number' || (Number.isInteger(value) && value > 0);
  });
}

function inputNamer(rows: ListedRow[]): (row: ListedRow) => string {
  const seeds = new Set(rows.filter((row) => row.status === 'ok' && !row.input).map((r) => r.seed));
  return ({ input, seed }) => {
    if (input) return ` ${input.name} (${input.sha256.slice(0, 6)})`;
    return seeds.size > 1 && seed !== undefined ? ` seed=${seed}` : '';
  };
}

/**
 * A family can hold several kinds of work, each with its baseline and its own sizes, as linear layers
 * and convolutions do. Optimizers have several baselines, but one kind of work.
 */
function kindsOfWork(rows: ListedRow[]): Iterable<ListedRow[]> {
  const baselines = new Map<string, string>();
  for (const { workload, baseline } of rows) {
    if (baseline !== undefined) baselines.set(workload, baseline).set(baseline, baseline);
  }
  return groupBy(rows, (row) =>
    familyOf(row) === 'optimizer' ? 'optimizer' : (baselines.get(row.workload) ?? baselineOf(row)),
  ).values();
}

/** Fills in each row's `shape` and `options`. */
export function nameShapes(rows: ListedRow[]): void {
  for (const kind of kindsOfWork(rows)) {
    const shared = Object.keys(kind[0].params).filter((key) =>
      kind.every(({ params }) => Object.hasOwn(params, key)),
    );
    const varying = varyingKeys(kind);
    const inputOf = inputNamer(kind);
    for (const workload of groupBy(kind, (row) => row.workload).values()) {
      const ownVarying = varyingKeys(workload);
      const own = [...ownVarying].filter((key) => !shared.includes(key));
      for (const row of workload) {
        row.shape = (
          formatParams(row.params, shownKeys(row, shared, varying)) + inputOf(row)
        ).trim();
        row.options = formatParams(row.params, shownKeys(row, own, ownVarying));
      }
    }
  }
}
