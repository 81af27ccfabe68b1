import type { CustomSeriesOption } from 'echarts/charts';
import { choiceName } from '../../answer.ts';
import { groupBy } from '../../collections.ts';
import { processorOf } from '../../identity.ts';
import type { TimedRow } from '../../report.ts';
import { plural } from '../../wording.ts';
import {
  axis,
  fontFamily,
  frame,
  type Group,
  markedName,
  pastBudgetNote,
  type Plot,
  themeColor,
} from './style.ts';

export interface Bar {
  value: number;
  low?: number;
  high?: number;
  label: string;
}

const maxMethods = 24;
const barPitch = 17;
const barThickness = 12;
const methodGap = 12;
/** About this many characters of a name fit on a line. */
const titleColumns = 22;

/** Where each bar goes, counted in pixels from the top. A method takes only the room that its bars need. */
function layOut(methods: TimedRow[][]) {
  const positions = new Map<TimedRow, number>();
  const titles = new Map<number, string>();
  let top = methodGap / 2;
  for (const rows of methods) {
    const title = markedName(rows.find((row) => row.pastBudget) ?? rows[0]);
    const lines = Math.max(rows.length, Math.min(3, Math.ceil(title.length / titleColumns)));
    const first = top + ((lines - rows.length) * barPitch) / 2;
    rows.forEach((row, i) => positions.set(row, first + (i + 0.5) * barPitch));
    titles.set(top + (lines * barPitch) / 2, title);
    top += lines * barPitch + methodGap;
  }
  return { positions, titles, height: top - methodGap / 2 };
}

function barSeries(
  { color, rows }: Group,
  bars: Bar[],
  ys: number[],
  end: number,
): CustomSeriesOption {
  return {
    type: 'custom',
    data: rows.map((_, i) => [bars[i].value, ys[i]]),
    renderItem({ dataIndex }, api) {
      const { value, low, high, label } = bars[dataIndex];
      const xOf = (at: number) => api.coord([Math.min(at, end), 0])[0];
      const y = api.coord([0, ys[dataIndex]])[1];
      const [left, right] = [xOf(low ?? value), xOf(high ?? value)];
      const width = Math.max(1, xOf(value) - xOf(0));
      const whisker = `M${left} ${y - 3}v6m0-3H${right}m0-3v6`;
      return {
        type: 'group',
        children: [
          {
            type: 'rect',
            shape: {
              x: xOf(0),
              y: y - barThickness / 2,
              width,
              height: barThickness,
              r: [0, 3, 3, 0],
            },
            style: rows[dataIndex].pastBudget
              ? { fill: 'transparent', stroke: color }
              : { fill: color },
          },
          {
            type: 'path',
            ignore: low === undefined,
            shape: { pathData: whisker },
            style: { stroke: themeColor('text'), fill: 'none', opacity: 0.7 },
          },
          {
            type: 'text',
            style: {
              x: right + 5,
              y,
              text: label,
              verticalAlign: 'middle',
              fill: themeColor('text'),
              font: `12px ${fontFamily()}`,
            },
          },
        ],
      };
    },
  };
}

/** One bar for each method and group, with its interval. With `parity`, a line marks 1×. */
export function barPlot(
  all: Group[],
  barOf: (row: TimedRow) => Bar | undefined,
  { parity = false } = {},
): Plot | undefined {
  const bars = new Map<TimedRow, Bar>();
  // A group with no name stands for every backend, and so for every thread count.
  const onCpu = all
    .flatMap(({ name, rows }) => (name ? rows : []))
    .filter((row) => processorOf(row) === 'cpu');
  const mostThreads = onCpu.reduce((most, { threads }) => Math.max(most, threads), 0);
  const onFewer = new Set(onCpu.filter(({ threads }) => threads < mostThreads));
  for (const row of all.flatMap(({ rows }) => rows)) {
    const bar = barOf(row);
    const threads = onFewer.has(row) ? `, ${plural(row.threads, 'thread')}` : '';
    if (bar) bars.set(row, { ...bar, label: bar.label + threads });
  }
  if (bars.size === 0) return undefined;
  const methods = [...groupBy(bars.keys(), choiceName).values()];
  const { positions, titles, height } = layOut(methods.slice(0, maxMethods));
  const groups = all
    .map((group) => ({ ...group, rows: group.rows.filter((row) => positions.has(row)) }))
    .filter(({ rows }) => rows.length > 0);
  const barsOf = (rows: TimedRow[]) => rows.flatMap((row) => bars.get(row) ?? []);

  // A very wide interval runs off the end instead of squeezing every bar.
  const shown = barsOf([...positions.keys()]);
  const longest = Math.max(parity ? 1 : Number.MIN_VALUE, ...shown.map(({ value }) => value));
  const end = Math.min(longest * 1.3, Math.max(longest, ...shown.map(({ high = 0 }) => high)));
  const marks = parity ? [1] : [];
  const ruler = axis(() => '1×');
  const names = axis((position) => titles.get(position) ?? '');
  return {
    height: height + (parity ? 26 : 6),
    legend: groups,
    note: [
      pastBudgetNote([...positions.keys()]),
      methods.length > maxMethods ? `Showing ${maxMethods} of ${methods.length} methods.` : '',
    ]
      .join(' ')
      .trim(),
    option: {
      ...frame(groups),
      grid: {
        left: 2,
        right: [...bars.keys()].some((row) => onFewer.has(row)) ? 116 : 64,
        top: 2,
        bottom: 2,
      },
      xAxis: {
        ...ruler,
        max: end,
        axisTick: { show: false, customValues: marks },
        axisLabel: { ...ruler.axisLabel, show: parity, customValues: marks },
        splitLine: {
          show: parity,
          lineStyle: { color: themeColor('muted'), type: 'dashed', opacity: 0.6 },
        },
      },
      yAxis: {
        ...names,
        inverse: true,
        min: 0,
        max: height,
        splitLine: { show: false },
        axisLabel: {
          ...names.axisLabel,
          color: themeColor('text'),
          width: 130,
          overflow: 'break',
          lineHeight: 13,
          customValues: [...titles.keys()],
        },
      },
      series: groups.map((group) =>
        barSeries(
          group,
          barsOf(group.rows),
          group.rows.map((row) => positions.get(row) ?? 0),
          end,
        ),
      ),
    },
  };
}
