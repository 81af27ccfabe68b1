// The script inside a training run's page: it draws the curves.
import { pageDataId } from '../html/page-data.ts';
import type { TrainingCurves } from '../html/training.ts';
import { formatBytes } from '../wording.ts';
import { axis, frame, palette, type Plot } from './charts/style.ts';
import { byId } from './dom.ts';
import { addPanel, clear, drawPlot } from './draw.ts';

const { history, memory } = JSON.parse(byId(pageDataId).textContent) as TrainingCurves;

/** A line for each name, through the points that have its key. */
function curves<Point extends { step: number }>(
  points: readonly Point[],
  keys: Record<string, keyof Point>,
  format: (value: number) => string,
  fromZero = false,
): Plot {
  const series = Object.entries(keys).map(([name, key], index) => {
    const data = points
      .filter((point) => point[key] !== undefined)
      .map((point) => [point.step, Number(point[key])]);
    return {
      type: 'line' as const,
      name,
      color: palette[index],
      data,
      showSymbol: data.length < 20,
      symbolSize: 7,
    };
  });
  const base = frame([]);
  return {
    height: 340,
    legend: series,
    option: {
      ...base,
      tooltip: {
        ...base.tooltip,
        trigger: 'axis',
        formatter: undefined,
        valueFormatter: (value) => format(Number(value)),
      },
      xAxis: {
        ...axis((step) => step.toLocaleString('en'), 'step'),
        type: 'value',
        minInterval: 1,
        max: history.at(-1)?.step,
      },
      yAxis: { ...axis(format), type: 'value', scale: !fromZero },
      series,
    },
  };
}

function draw(): void {
  const section = byId('charts');
  const all: [title: string, caption: string, plot: Plot][] = [
    [
      'Loss',
      'Cross-entropy, in nats',
      curves(history, { training: 'loss', validation: 'valLoss' }, (loss) =>
        String(Number(loss.toPrecision(4))),
      ),
    ],
    [
      'Accuracy',
      'On data that is not trained on',
      curves(
        history,
        { validation: 'valAccuracy' },
        (share) => `${Number((100 * share).toFixed(2))}%`,
      ),
    ],
    [
      'Memory',
      'On the device, between steps',
      curves(
        memory,
        { 'weights and state': 'liveBytes', 'with reusable buffers': 'reservedBytes' },
        formatBytes,
        true,
      ),
    ],
  ];
  const hasAccuracy = history.some(({ valAccuracy }) => valAccuracy !== undefined);
  const plots = all.filter(([title]) => hasAccuracy || title !== 'Accuracy');
  clear(section);
  // A chart measures its panel, so all panels are in place first.
  const panels = plots.map(([title, caption]) => addPanel(section, title, caption));
  plots.forEach(([, , plot], index) => drawPlot(panels[index], plot));
}

draw();
matchMedia('(prefers-color-scheme: dark)').addEventListener('change', draw);
