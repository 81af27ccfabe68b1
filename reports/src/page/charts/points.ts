import type { LineSeriesOption, ScatterSeriesOption } from 'echarts/charts';
import { unique } from '../../collections.ts';
import { isPeer } from '../../identity.ts';
import type { TimedRow } from '../../report.ts';
import { labelSeries } from './labels.ts';
import {
  frame,
  type Group,
  logAxis,
  markedName,
  pastBudgetNote,
  type Plot,
  type Scale,
  themeColor,
} from './style.ts';

/** One axis of a plot. Rows without a positive value are left out. */
export interface Measure extends Scale {
  of: (row: TimedRow) => number | undefined;
}

export const plotHeight = 300;

export function measurable(groups: Group[], ...measures: Measure[]): Group[] {
  const isMeasured = (row: TimedRow) => measures.every(({ of }) => (of(row) ?? 0) > 0);
  return groups
    .map((group) => ({ ...group, rows: group.rows.filter(isMeasured) }))
    .filter(({ rows }) => rows.length > 0);
}

export const valuesOf = (groups: Group[], { of }: Measure) =>
  groups.flatMap(({ rows }) => rows.map((row) => of(row) ?? 0));

export function scatterSeries({ color, rows }: Group, x: Measure, y: Measure): ScatterSeriesOption {
  const hollow = { color: themeColor('card'), borderColor: color, borderWidth: 1.5 };
  return {
    type: 'scatter',
    data: rows.map((row) => ({
      value: [x.of(row) ?? 0, y.of(row) ?? 0],
      itemStyle: row.pastBudget && hollow,
    })),
    symbolSize: 10,
    itemStyle: { color, opacity: 0.9, borderColor: themeColor('card') },
  };
}

function plot(
  groups: Group[],
  [x, y]: Measure[],
  seriesOf: (group: Group) => ScatterSeriesOption | LineSeriesOption,
): Plot | undefined {
  if (groups.length === 0) return undefined;
  return {
    height: plotHeight,
    legend: groups,
    option: {
      ...frame(groups),
      xAxis: logAxis(valuesOf(groups, x), x),
      yAxis: logAxis(valuesOf(groups, y), y),
      series: groups.map(seriesOf),
    },
  };
}

/** With more dots or longer names than these, dots get numbers, and a key has the names. */
const [maxNamedDots, maxNameLength] = [14, 24];

export function scatterPlot(groups: Group[], x: Measure, y: Measure): Plot | undefined {
  const shown = measurable(groups, x, y);
  const dots = plot(shown, [x, y], (group) => scatterSeries(group, x, y));
  if (!dots) return undefined;
  const rows = shown.flatMap((group) => group.rows);
  const names = rows.map(
    (row) => (isPeer(row) ? `${row.backend.slice('peer:'.length)}: ` : '') + markedName(row),
  );
  const isCrowded =
    rows.length > maxNamedDots || names.some(({ length }) => length > maxNameLength);
  const key = isCrowded ? unique(names) : [];
  const labels = rows.map((row, i) => ({
    text: isCrowded ? String(key.indexOf(names[i]) + 1) : names[i],
    at: [x.of(row) ?? 0, y.of(row) ?? 0],
  }));
  return {
    ...dots,
    height: Math.max(plotHeight, 5 * rows.length),
    note: [...key.map((name, i) => `${i + 1}\u00a0${name}`), pastBudgetNote(rows)]
      .filter(Boolean)
      .join(' · '),
    option: { ...dots.option, series: [...[dots.option.series ?? []].flat(), labelSeries(labels)] },
  };
}

/** A line for each group that was measured at more than one `x`. */
export function linePlot(groups: Group[], x: Measure, y: Measure): Plot | undefined {
  const lines = measurable(groups, x, y)
    .filter(({ rows }) => rows.some((row) => x.of(row) !== x.of(rows[0])))
    .map((group) => ({
      ...group,
      rows: group.rows.sort((a, b) => (x.of(a) ?? 0) - (x.of(b) ?? 0)),
    }));
  return plot(lines, [x, y], ({ color, rows }) => ({
    type: 'line',
    data: rows.map((row) => [x.of(row), y.of(row)]),
    symbol: 'circle',
    symbolSize: 7,
    itemStyle: { color },
  }));
}
