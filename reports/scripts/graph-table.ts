import { readFileSync } from 'node:fs';

interface Run {
  dataset: string;
  method: string;
  bits: number;
  testAccuracy: number;
  floatTestAccuracy?: number;
}

/** The mean test accuracy of a GCN by each method, from benchmarks/scripts/graph-accuracy.ts. */
export function graphTable(): string {
  const { runs } = JSON.parse(readFileSync('reports/recorded/accuracy/graph.json', 'utf8')) as {
    runs: Run[];
  };
  const mean = (shares: number[]) =>
    `${((100 * shares.reduce((a, b) => a + b)) / shares.length).toFixed(1)}%`;
  const rows = [...new Set(runs.map(({ dataset }) => dataset))].map((dataset) => {
    const by = (method: string, bits: number) =>
      runs.filter((run) => run.dataset === dataset && run.method === method && run.bits === bits);
    const columns = [by('tango', 8), by('topgq', 8), by('topgq', 4)];
    const float = columns[1].flatMap((run) => run.floatTestAccuracy ?? []);
    return [
      dataset,
      float.length,
      mean(float),
      ...columns.map((column) => mean(column.map((run) => run.testAccuracy))),
    ];
  });
  const header = ['Graph', 'Seeds', 'f32', 'TANGO, 8 bits', 'TopGQ, 8 bits', 'TopGQ, 4 bits'];
  return [header, header.map(() => '---'), ...rows]
    .map((cells) => `| ${cells.join(' | ')} |`)
    .join('\n');
}
