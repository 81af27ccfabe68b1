// How near the rows that have such a target come to the roofs that their own run measured.
import { groupBy, unique } from '../src/collections.ts';
import { markdownTable } from '../src/formats/markdown-text.ts';
import type { Results, Row } from '../src/schema.ts';
import { plural } from '../src/wording.ts';

const leastShare = { arithmetic: 0.85, bandwidth: 0.6 };

function roofOf({ backend, workload, params }: Row): keyof typeof leastShare | undefined {
  if (/^gemm\/(f32|int8)$/.test(workload) && Number(params.m) >= 1024) return 'arithmetic';
  const streams = workload === 'optimizer/adamw-f32' || workload.startsWith('quantize/');
  return streams && backend === 'native' ? 'bandwidth' : undefined;
}

function sharesIn({ results, devices = [] }: Results) {
  return results.flatMap((row) => {
    const { backend, workload, params, threads, arithmetic = '', medianNs } = row;
    const roof = roofOf(row);
    const device = devices.find((each) => each.backend === backend && each.threads === threads);
    const [work, peak] =
      roof === 'arithmetic'
        ? [row.ops, device?.peakOpsPerSecond?.[arithmetic]]
        : [row.bytesMoved, device?.peakBytesPerSecond];
    if (!roof || !work || !peak || !medianNs) return [];
    const name = `${workload}, ${roof === 'arithmetic' ? `${params.m}³` : `${params.rows}²`}`;
    return [{ backend, name, roof, threads, share: (1e9 * work) / medianNs / peak }];
  });
}

const percent = (share: number) => `${Math.round(100 * share)}%`;

export function roofsTable(runs: readonly Results[]): string {
  const shares = runs.flatMap(sharesIn);
  const counts = unique(shares.map(({ threads }) => threads)).sort((a, b) => a - b);
  const lines = [...groupBy(shares, ({ backend, name }) => `${backend} ${name}`).values()];
  return markdownTable(
    ['Backend', 'Work', 'Roof', 'Target>', ...counts.map((count) => plural(count, 'thread'))],
    lines.map((line) => {
      const [{ backend, name, roof }] = line;
      const cell = (count: number) => {
        const share = line.find(({ threads }) => threads === count)?.share;
        if (share === undefined) return 'not measured';
        return `${share >= leastShare[roof] ? 'met' : 'MISSED'}: ${percent(share)}`;
      };
      return [backend, name, roof, percent(leastShare[roof]), ...counts.map(cell)];
    }),
  );
}
