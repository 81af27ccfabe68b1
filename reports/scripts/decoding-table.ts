// The figures that benchmarks/scripts/decoding/compare.ts records.
import { readFileSync } from 'node:fs';
import { markdownTable } from '../src/formats/markdown-text.ts';
import { formatByteRate, formatError } from '../src/wording.ts';

interface Decoding {
  machine: { label: string };
  bytesPerSecond: number;
  rows: { name: string; tokensPerSecond: number; error: number; weightBytes?: number }[];
}

export function decodingTable(): string {
  const { machine, bytesPerSecond, rows } = JSON.parse(
    readFileSync('reports/recorded/decoding.json', 'utf8'),
  ) as Decoding;
  const table = markdownTable(
    ['Library and weights', 'Tokens/s>', 'Error>', 'Share of bandwidth>'],
    rows.map(({ name, tokensPerSecond, error, weightBytes }) => [
      name,
      tokensPerSecond.toFixed(1),
      formatError(error),
      weightBytes ? `${Math.round((100 * weightBytes * tokensPerSecond) / bytesPerSecond)}%` : '',
    ]),
  );
  return `On ${machine.label}, whose bandwidth was ${formatByteRate(bytesPerSecond)}:\n\n${table}`;
}
