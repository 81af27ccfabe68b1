// The figures that benchmarks/scripts/scaling-limits.ts records.
import { readFileSync } from 'node:fs';
import { markdownTable } from '../src/formats/markdown-text.ts';
import { formatBytes, formatDuration } from '../src/wording.ts';

interface Run {
  params: Record<string, number>;
  medianNs: number;
  deviceBytes: number;
}

type Growth = Record<'small' | 'large', Run>;

interface Scaling {
  tensorTrain: Run & { processBytes: number };
  graphEpoch: Growth;
  scan: Growth;
}

const rowOf = (work: string, key: string, run: Run) => [
  work,
  `${run.params[key].toLocaleString('en')} ${key}`,
  formatDuration(run.medianNs),
  formatBytes(run.deviceBytes),
];

export function scalingTable(): string {
  const { tensorTrain, graphEpoch, scan } = JSON.parse(
    readFileSync('reports/recorded/scaling.json', 'utf8'),
  ) as Scaling;
  const rows = [
    ...[graphEpoch.small, graphEpoch.large].map((run) => rowOf('A TANGO epoch', 'edges', run)),
    ...[scan.small, scan.large].map((run) => rowOf('The SSDi8 scan', 'tokens', run)),
    rowOf('A tensor-train step', 'nodes', tensorTrain),
  ];
  return [
    markdownTable(['Work', 'Size>', 'Time>', 'Device memory>'], rows),
    `The whole process that trains the tensor-train table peaks at ${formatBytes(tensorTrain.processBytes)}.`,
  ].join('\n\n');
}
