// The look that all charts share. Colours come from the style sheet, so they follow light and dark.
import type { CustomSeriesOption, LineSeriesOption, ScatterSeriesOption } from 'echarts/charts';
import type { GridComponentOption, TooltipComponentOption } from 'echarts/components';
import type { ComposeOption } from 'echarts/core';
import { choiceName } from '../../answer.ts';
import { describeErrors } from '../../error-budget.ts';
import { markup } from '../../html/markup.ts';
import type { TimedRow } from '../../report.ts';
import {
  formatBackend,
  formatDuration,
  formatInterval,
  formatRatio,
  plural,
} from '../../wording.ts';

export type Option = ComposeOption<
  | CustomSeriesOption
  | LineSeriesOption
  | ScatterSeriesOption
  | GridComponentOption
  | TooltipComponentOption
>;

export interface Plot {
  option: Option;
  height: number;
  /** Names and colours of the series. */
  legend: Pick<Group, 'name' | 'color'>[];
  /** What marks stand for, and what had to be left out. */
  note?: string;
}

/** Rows that share a colour. */
export interface Group {
  name: string;
  color: string;
  rows: TimedRow[];
}

/** It has no green, which stands for a gain within the error budget. */
export const palette = [
  '#4272f0',
  '#e8912d',
  '#a565e0',
  '#e2557b',
  '#1fa9cf',
  '#d1b000',
  '#2b4a8f',
  '#b5714b',
];
/** Peers are drawn in muted colours, so that they read as the background to compare with. */
export const peerPalette = [
  '#8791a3',
  '#b9a58c',
  '#8fb0ad',
  '#ad9cbd',
  '#636d80',
  '#c4a3a3',
  '#a5b08f',
];

/** For what belongs to a method, whatever the backend. */
export const methodColor = '#7583c9';

export const themeColor = (name: 'text' | 'muted' | 'line' | 'card') =>
  getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

/** Rows past the error budget are drawn hollow, and their names get a mark. */
export const markedName = (row: TimedRow) => choiceName(row) + (row.pastBudget ? ' †' : '');
export const pastBudgetNote = (rows: TimedRow[]) =>
  rows.some((row) => row.pastBudget) ? '† Past the error budget, and drawn hollow.' : '';

export const fontFamily = () => getComputedStyle(document.body).fontFamily;

export function axis(format: (value: number) => string, name?: string) {
  return {
    name,
    nameLocation: 'middle' as const,
    nameGap: 26,
    nameTextStyle: { color: themeColor('muted') },
    axisLine: { show: false },
    axisTick: { show: false },
    axisLabel: { color: themeColor('muted'), hideOverlap: true, formatter: format },
    splitLine: { lineStyle: { color: themeColor('line') } },
  };
}

/** Ticks at 1, 2 and 5, at whole decades over a long range, and closer together over a short one. */
function roundTicks(min: number, max: number): number[] {
  const steps = max / min > 300 ? [1] : max / min > 4 ? [1, 2, 5] : [1, 1.5, 2, 3, 4, 5, 7];
  const ticks: number[] = [];
  for (let power = Math.floor(Math.log10(min)); power <= Math.log10(max); power++) {
    ticks.push(...steps.map((step) => Number(`${step}e${power}`)));
  }
  return ticks;
}

export interface Scale {
  format: (value: number) => string;
  name?: string;
  /** Ticks at powers of two, as suits bytes and threads. */
  binary?: boolean;
}

/** A logarithmic axis with a little room around the values. */
export function logAxis(values: number[], { format, name, binary }: Scale) {
  const low = values.reduce((a, b) => Math.min(a, b));
  const high = values.reduce((a, b) => Math.max(a, b));
  const room = Math.max(high / low < 1.5 ? 1.5 : 1.15, (high / low) ** 0.09);
  const [min, max] = [low / room, high * room];
  const all = binary ? Array.from({ length: 53 }, (_, power) => 2 ** power) : roundTicks(min, max);
  const ticks = all.filter((tick) => tick >= min && tick <= max);
  const base = axis(format, name);
  return {
    ...base,
    type: 'log' as const,
    min,
    max,
    axisTick: { show: false, customValues: ticks },
    axisLabel: { ...base.axisLabel, customValues: ticks },
  };
}

function describe(row: TimedRow): string {
  const error = describeErrors(row);
  const lines = [
    row.shape,
    `${formatBackend(row)} ${row.variant}, ${plural(row.threads, 'thread')}, ${row.machine}`,
    formatDuration(row.medianNs) + (error && `, ${error}`),
    row.overF32 && `${formatRatio(row.overF32.ratio)} over f32 ${formatInterval(row.overF32)}`,
  ];
  return markup`<b>${row.kind}: ${choiceName(row)}</b>${lines.map((line) => markup`<div>${line}</div>`)}`
    .text;
}

/** `groups[i].rows[j]` is the row behind point `j` of series `i`. */
export function frame(groups: Group[]): Option {
  return {
    animation: false,
    textStyle: { fontFamily: fontFamily() },
    grid: { left: 2, right: 24, top: 14, bottom: 2 },
    tooltip: {
      confine: true,
      backgroundColor: themeColor('card'),
      textStyle: { color: themeColor('text'), fontSize: 12 },
      extraCssText: 'white-space: normal',
      formatter(points) {
        const [{ seriesIndex = 0, dataIndex }] = [points].flat();
        const row = groups.at(seriesIndex)?.rows.at(dataIndex);
        return row ? describe(row) : '';
      },
    },
  };
}
