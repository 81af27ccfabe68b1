import type { LineSeriesOption } from 'echarts/charts';
import type { DeviceRecord } from '../../schema.ts';
import { formatOpsRate } from '../../wording.ts';
import { type Measure, measurable, plotHeight, scatterSeries, valuesOf } from './points.ts';
import { frame, type Group, logAxis, type Plot, themeColor } from './style.ts';

const intensity: Measure = {
  name: 'operations per byte moved',
  of: ({ ops, bytesMoved }) => ops && bytesMoved && ops / bytesMoved,
  format: String,
};

export const operationRate: Measure = {
  of: ({ ops, medianNs }) => ops && (ops / medianNs) * 1e9,
  format: formatOpsRate,
};

/** A device's rows under its rooflines, which rise with memory bandwidth and level off at each peak. */
export function rooflinePlot(device: DeviceRecord, families: Group[]): Plot | undefined {
  const peaks = Object.entries(device.peakOpsPerSecond ?? {}).sort(([, a], [, b]) => a - b);
  const bandwidth = device.peakBytesPerSecond;
  if (!bandwidth || peaks.length === 0) return undefined;
  const groups = measurable(families, intensity, operationRate);
  const corners = peaks.map(([, peak]) => peak / bandwidth);
  const xs = [...valuesOf(groups, intensity), corners[0] / 4, ...corners.map((x) => x * 4)];
  const xAxis = logAxis(xs, intensity);
  const ys = [
    ...valuesOf(groups, operationRate),
    xAxis.min * bandwidth,
    ...peaks.map(([, peak]) => peak * 1.3),
  ];
  const rooflines = peaks.map(([arithmetic, peak], i): LineSeriesOption => ({
    type: 'line',
    silent: true,
    showSymbol: false,
    color: themeColor('muted'),
    lineStyle: { width: 1.5 },
    endLabel: {
      show: true,
      distance: 3,
      fontSize: 11,
      color: themeColor('text'),
      formatter: () => arithmetic,
    },
    data: [
      i === 0 ? [xAxis.min, xAxis.min * bandwidth] : [corners[i - 1], peaks[i - 1][1]],
      [corners[i], peak],
      [xAxis.max, peak],
    ],
  }));
  return {
    height: plotHeight,
    legend: groups,
    option: {
      ...frame(groups),
      xAxis,
      yAxis: logAxis(ys, operationRate),
      series: [
        ...groups.map((group) => scatterSeries(group, intensity, operationRate)),
        ...rooflines,
      ],
    },
  };
}
