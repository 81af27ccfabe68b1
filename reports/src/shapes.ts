// Short names for a row's parameters, which still tell all different work apart.
import { groupBy } from './collections.ts';
import { familyOf } from './identity.ts';
import type { ReportRow } from './report.ts';
import { formatParams } from './wording.ts';

function varyingKeys(rows: ReportRow[]): Set<string> {
  const keys = new Set(rows.flatMap(({ params }) => Object.keys(params)));
  const [first] = rows;
  return new Set([...keys].filter((key) => rows.some((r) => r.params[key] !== first.params[key])));
}

/** Sizes that usually equal another. */
const follows = new Map(Object.entries({ kvHeads: 'heads', keys: 'seq', valueDim: 'dim' }));

/** Unsaid are flags that are off, sizes that follow another, and rates that all rows have in common. */
function shownKeys({ params }: ReportRow, keys: string[], varying: Set<string>): string[] {
  return keys.filter((key) => {
    const value = params[key];
    if (value === undefined || value === false) return false;
    if (value === params[follows.get(key) ?? '']) return false;
    return varying.has(key) || typeof value !== 'number' || (Number.isInteger(value) && value > 0);
  });
}

function inputNamer(rows: ReportRow[]): (row: ReportRow) => string {
  const seeds = new Set(rows.filter((row) => row.status === 'ok' && !row.input).map((r) => r.seed));
  return ({ input, seed }) => {
    if (input) return ` ${input.name} (${input.sha256.slice(0, 6)})`;
    return seeds.size > 1 && seed !== undefined ? ` seed=${seed}` : '';
  };
}

/** Fills in each row's `shape` and `options`. */
export function nameShapes(rows: ReportRow[]): void {
  for (const family of groupBy(rows, familyOf).values()) {
    const shared = Object.keys(family[0].params).filter((key) =>
      family.every(({ params }) => Object.hasOwn(params, key)),
    );
    const varying = varyingKeys(family);
    const inputOf = inputNamer(family);
    for (const workload of groupBy(family, (row) => row.workload).values()) {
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
