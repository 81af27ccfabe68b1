// From what the reader has chosen to the rows that the charts draw.
import { groupBy, leastBy, naturalOrder, remember, unique } from '../collections.ts';
import { familyOf, isPeer } from '../identity.ts';
import type { TimedRow } from '../report.ts';
import { formatBackend } from '../wording.ts';
import { type Group, palette, peerPalette } from './charts/style.ts';
import type { View } from './panels.ts';

export const maxGroups = 16;

export interface Selection {
  family: string;
  /** All machines, unless one is named. */
  machine?: string;
  shape?: string;
  /** Each row's highest count, unless one is named. */
  threads?: number;
}

function withThreads(rows: TimedRow[], threads: number | undefined): TimedRow[] {
  if (threads !== undefined) return rows.filter((row) => row.threads === threads);
  const keyOf = (row: TimedRow) =>
    [row.machine, formatBackend(row), row.variant, row.workload, row.options, row.shape].join('\0');
  return [...groupBy(rows, keyOf).values()].flatMap(
    (same) => leastBy(same, (row) => -row.threads) ?? [],
  );
}

/** Gives each backend of each machine a name, and a colour that it keeps in every chart. */
function grouper(all: TimedRow[]): (rows: TimedRow[]) => Group[] {
  const severalMachines = all.some(({ machine }) => machine !== all[0].machine);
  const deviceOf = (row: TimedRow) => `${row.machine}\0${formatBackend(row)}`;
  const variants = new Map(
    [...groupBy(all, deviceOf)].map(([key, rows]) => [
      key,
      new Set(rows.map((row) => row.variant)),
    ]),
  );
  const nameOf = (row: TimedRow) => {
    const variant =
      !isPeer(row) && (variants.get(deviceOf(row))?.size ?? 0) > 1 ? ` ${row.variant}` : '';
    return formatBackend(row) + variant + (severalMachines ? ` on ${row.machine}` : '');
  };
  const [ours, peers] = [new Map<string, string>(), new Map<string, string>()];
  const colorOf = (name: string, row: TimedRow) => {
    const [given, colors] = isPeer(row) ? [peers, peerPalette] : [ours, palette];
    return remember(given, name, () => colors[given.size % colors.length]);
  };
  return (rows) =>
    [...groupBy(rows, nameOf)]
      .sort(([, [a]], [, [b]]) => Number(isPeer(a)) - Number(isPeer(b)))
      .map(([name, own]) => ({ name, color: colorOf(name, own[0]), rows: own }));
}

/** The shape that compares the most, and of those the largest. */
function widestShape(rows: TimedRow[]): string | undefined {
  const size = ([row]: TimedRow[]) => row.ops || row.bytesMoved || 0;
  const shapes = [...groupBy(rows, (row) => row.shape).values()];
  return shapes.sort((a, b) => b.length - a.length || size(b) - size(a)).at(0)?.[0].shape;
}

export function selector(all: TimedRow[]) {
  const families = groupBy(all, familyOf);
  const group = grouper(all);
  return (selection: Selection) => {
    const inFamily = families.get(selection.family) ?? [];
    const machines = unique(inFamily.map((row) => row.machine));
    const machine = machines.find((label) => label === selection.machine);
    const rows = inFamily.filter((row) => machine === undefined || row.machine === machine);
    const shapes = unique(rows.map((row) => row.shape)).sort(naturalOrder);
    const shape = shapes.find((name) => name === selection.shape) ?? widestShape(rows) ?? '';
    const atShape = rows.filter((row) => row.shape === shape);
    const threadCounts = unique(atShape.map((row) => row.threads)).sort((a, b) => a - b);
    const threads = threadCounts.find((count) => count === selection.threads);
    const chosen = group(withThreads(atShape, threads));
    const view: View = {
      chosen: chosen.slice(0, maxGroups),
      anyShape: group(withThreads(rows, threads)).slice(0, maxGroups),
      anyThreads: group(atShape).slice(0, maxGroups),
    };
    return {
      machines,
      machine,
      shapes,
      shape,
      threadCounts,
      threads,
      view,
      groupCount: chosen.length,
    };
  };
}
