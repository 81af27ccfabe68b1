// Short names for a row's parameters, which still tell all different work apart.
import { groupBy, unique } from './collections.ts';
import { baselineOf, familyOf, methodOf } from './identity.ts';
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
 * and convolutions do. Optimizers have several baselines, but differ only in how many tensors they step.
 */
function kindNamer(rows: ListedRow[]): (row: ListedRow) => string {
  const baselines = new Map<string, string>();
  for (const { workload, baseline } of rows) {
    if (baseline !== undefined) baselines.set(workload, baseline).set(baseline, baseline);
  }
  const workloads = new Set([...rows.map(({ workload }) => workload), ...baselines.keys()]);
  const named = [...workloads].filter((name) => baselines.has(name) || name.endsWith('-f32'));
  const withKinds = new Set(named.map((workload) => familyOf({ workload })));
  return (row) => {
    const family = familyOf(row);
    if (family === 'optimizer')
      return methodOf(row).startsWith('many-') ? 'optimizer many' : family;
    // A step on weights other than f32 trains adapters.
    if (row.workload === 'model/train-step' && (row.params.weights ?? 'f32') !== 'f32')
      return 'model train-step, LoRA';
    if (family === 'model') return `model ${methodOf(row)}`;
    const usual = baselineOf(row);
    const isOwn = withKinds.has(family) && !workloads.has(usual);
    const baseline = baselines.get(row.workload) ?? (isOwn ? row.workload : usual);
    return baseline.replace(/[-/]f32$/, '').replace('/', ' ');
  };
}

/** The keys that choose a method, where others size the work. An optimizer's rates are among them. */
function methodKeysOf(kind: ListedRow[]): { named: string[]; rates: string[] } {
  const named = unique(kind.flatMap(({ baselineParams = {} }) => Object.keys(baselineParams)));
  if (familyOf(kind[0]) !== 'optimizer') return { named, rates: [] };
  const isRate = (value: unknown) => typeof value === 'number' && !Number.isInteger(value);
  const rates = kind.flatMap(({ params }) =>
    Object.keys(params).filter((key) => isRate(params[key])),
  );
  return { named, rates: unique(rates) };
}

/** Fills in each row's `kind`, `shape` and `options`. */
export function nameShapes(rows: ListedRow[]): void {
  for (const [name, kind] of groupBy(rows, kindNamer(rows))) {
    const { named, rates } = methodKeysOf(kind);
    const shared = Object.keys(kind[0].params).filter(
      (key) =>
        !named.includes(key) &&
        !rates.includes(key) &&
        kind.every(({ params }) => Object.hasOwn(params, key)),
    );
    const varying = varyingKeys(kind);
    const inputOf = inputNamer(kind);
    for (const workload of groupBy(kind, (row) => row.workload).values()) {
      const ownVarying = varyingKeys(workload);
      const own = unique([...named, ...ownVarying]).filter((key) => !shared.includes(key));
      for (const row of workload) {
        row.kind = name;
        row.shape = (
          formatParams(row.params, shownKeys(row, shared, varying)) + inputOf(row)
        ).trim();
        row.options = formatParams(row.params, shownKeys(row, own, ownVarying));
      }
    }
  }
}
