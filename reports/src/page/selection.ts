// From what the reader has chosen to the rows that the charts draw.
import { answerAt, atWidestShape, choiceName } from '../answer.ts';
import { groupBy, naturalOrder, remember, unique } from '../collections.ts';
import { isPeer } from '../identity.ts';
import type { TimedRow } from '../report.ts';
import { formatBackend } from '../wording.ts';
import { type Group, palette, peerPalette } from './charts/style.ts';
import type { View } from './panels.ts';

export const maxGroups = 16;

export interface Selection {
  kind: string;
  /** All machines, unless one is named. */
  machine?: string;
  /** That of the answer, unless one is named. */
  shape?: string;
  /** By default the most, unless the answer ran on fewer. */
  threads?: number | 'most' | 'fastest';
}

/** Leaves one row for each method and shape of each group. */
function withThreads(groups: Group[], threads: NonNullable<Selection['threads']>): Group[] {
  const choose = (same: TimedRow[]) =>
    same
      .filter((row) => typeof threads !== 'number' || row.threads === threads)
      .sort((a, b) => (threads === 'most' ? b.threads - a.threads : 0) || a.medianNs - b.medianNs)
      .slice(0, 1);
  return groups
    .map((group) => ({
      ...group,
      rows: [...groupBy(group.rows, (row) => `${choiceName(row)}\0${row.shape}`).values()].flatMap(
        choose,
      ),
    }))
    .filter(({ rows }) => rows.length > 0);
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

export function selector(all: TimedRow[]) {
  const kinds = groupBy(all, (row) => row.kind);
  const group = grouper(all);
  return (selection: Selection, maxError: number | undefined) => {
    const ofKind = kinds.get(selection.kind) ?? [];
    const machines = unique(ofKind.map((row) => row.machine));
    const machine = machines.find((label) => label === selection.machine);
    const rows = ofKind.filter((row) => machine === undefined || row.machine === machine);
    const shapes = unique(rows.map((row) => row.shape)).sort(naturalOrder);
    const widest = atWidestShape(rows.filter((row) => !isPeer(row))).at(0)?.shape;
    const shape = shapes.find((name) => name === selection.shape) ?? widest ?? shapes[0];
    const atShape = rows.filter((row) => row.shape === shape);
    const anyThreads = group(atShape);
    const answerAmong = (groups: Group[]) => {
      const own = groups.flatMap((some) => some.rows).filter((row) => !isPeer(row));
      return own.length > 0 ? answerAt(own, maxError) : undefined;
    };
    const threadCounts = unique(atShape.map((row) => row.threads)).sort((a, b) => a - b);
    const threadChoices = ['most' as const, 'fastest' as const, ...threadCounts];
    const isBestAtMost =
      answerAmong(withThreads(anyThreads, 'most'))?.best === answerAmong(anyThreads)?.best;
    const threads =
      threadChoices.find((choice) => choice === selection.threads) ??
      (isBestAtMost ? 'most' : 'fastest');
    const chosen = withThreads(anyThreads, threads);
    const view: View = {
      chosen: chosen.slice(0, maxGroups),
      anyShape: withThreads(group(rows), threads).slice(0, maxGroups),
      anyThreads: anyThreads.slice(0, maxGroups),
    };
    return {
      machines,
      machine,
      shapes,
      shape,
      threadChoices: threadCounts.length > 1 ? threadChoices : [],
      threads,
      view,
      answer: answerAmong(chosen),
      groupCount: chosen.length,
    };
  };
}
