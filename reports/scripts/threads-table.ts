// The figures that benchmarks/scripts/thread-scaling.ts records.
import { readFileSync } from 'node:fs';
import { markdownTable } from '../src/formats/markdown-text.ts';
import { formatRatio } from '../src/wording.ts';

interface Gain {
  workload: string;
  byThreads: number;
  byProcesses: number;
}

const enough = 1.7;

export function threadsTable(): string {
  const { gains } = JSON.parse(readFileSync('reports/recorded/threads.json', 'utf8')) as {
    gains: Gain[];
  };
  return markdownTable(
    ['Work', 'Two processes>', 'Two threads'],
    gains.map(({ workload, byThreads, byProcesses }) => [
      workload,
      formatRatio(byProcesses),
      `${byThreads >= Math.min(enough, byProcesses) ? 'met' : 'MISSED'}: ${formatRatio(byThreads)}`,
    ]),
  );
}
