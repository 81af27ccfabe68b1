// The figures that benchmarks/scripts/overheads.ts records.
import { readFileSync } from 'node:fs';
import { markdownTable } from '../src/formats/markdown-text.ts';

const limits = [
  { name: 'callMicroseconds', what: 'An 8 x 8 matmul', most: 5, unit: ' µs', factor: 1 },
  {
    name: 'firstResultMs',
    what: 'From import to a first result',
    most: 150,
    unit: ' ms',
    factor: 1,
  },
  { name: 'idleCoreShare', what: 'An idle device, of one core', most: 1, unit: '%', factor: 100 },
];

export function overheadsTable(): string {
  const { backends } = JSON.parse(readFileSync('reports/recorded/overheads.json', 'utf8')) as {
    backends: Record<string, Record<string, number>>;
  };
  return markdownTable(
    ['Cost', 'Under>', ...Object.keys(backends)],
    limits.map(({ name, what, most, unit, factor }) => [
      what,
      `${most}${unit}`,
      ...Object.values(backends).map((figures) => {
        const value = factor * figures[name];
        return `${value < most ? 'met' : 'MISSED'}: ${Number(value.toPrecision(2))}${unit}`;
      }),
    ]),
  );
}
