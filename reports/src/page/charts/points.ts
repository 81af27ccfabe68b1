import type { LineSeriesOption, ScatterSeriesOption } from 'echarts/charts';
import type { TimedRow } from '../../report.ts';
import { methodName } from './bars.ts';
import { frame, type Group, logAxis, type Plot, type Scale, themeColor } from './style.ts';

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

/** Labels point towards `middleX`, so that none runs off the edge. */
export function scatterSeries(
  { color, rows }: Group,
  x: Measure,
  y: Measure,
  middleX = 0,
): ScatterSeriesOption {
  return {
    type: 'scatter',
    data: rows.map((row) => ({
      value: [x.of(row) ?? 0, y.of(row) ?? 0],
      label: { position: (x.of(row) ?? 0) > middleX ? 'left' : 'right' },
    })),
    symbolSize: 10,
    itemStyle: { color, opacity: 0.9, borderColor: themeColor('card') },
    label: {
      show: true,
      distance: 3,
      fontSize: 11,
      color: themeColor('muted'),
      formatter: ({ dataIndex }) => methodName(rows[dataIndex]),
    },
    labelLayout: { hideOverlap: true },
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

export function scatterPlot(groups: Group[], x: Measure, y: Measure): Plot | undefined {
  const shown = measurable(groups, x, y);
  const xs = valuesOf(shown, x);
  const middleX = Math.sqrt(Math.min(...xs) * Math.max(...xs));
  return plot(shown, [x, y], (group) => scatterSeries(group, x, y, middleX));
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
