// Utilization of the measured roofline peaks, for the rows that have such a target.
import { groupBy, unique } from '../src/collections.ts';
import { markdownTable } from '../src/formats/markdown-text.ts';
import type { Results, Row } from '../src/schema.ts';
import { plural } from '../src/wording.ts';

const leastShare = { arithmetic: 0.85, bandwidth: 0.6 };

function boundOf({ backend, workload, params }: Row): keyof typeof leastShare | undefined {
  if (/^gemm\/(f32|int8)$/.test(workload) && Number(params.m) >= 1024) return 'arithmetic';
  const streams = workload === 'optimizer/adamw-f32' || workload.startsWith('quantize/');
  return streams && backend === 'native' ? 'bandwidth' : undefined;
}

/** A peak is a maximum, so the highest of any run on the same device counts. */
function sharesIn(runs: readonly Results[]) {
  const devices = runs.flatMap(({ devices = [] }) => devices);
  return runs
    .flatMap(({ results }) => results)
    .flatMap((row) => {
      const { backend, workload, params, threads, arithmetic = '', medianNs, samplesNs } = row;
      const bound = boundOf(row);
      const work = bound === 'arithmetic' ? row.ops : row.bytesMoved;
      const peaks = devices
        .filter((device) => device.backend === backend && device.threads === threads)
        .flatMap(
          ({ peakOpsPerSecond, peakBytesPerSecond }) =>
            (bound === 'arithmetic' ? peakOpsPerSecond?.[arithmetic] : peakBytesPerSecond) ?? [],
        );
      if (!bound || !work || !medianNs || !samplesNs || peaks.length === 0) return [];
      const name = `${workload}, ${bound === 'arithmetic' ? `${params.m}³` : `${params.rows}²`}`;
      const [best, typical] = [Math.min(...samplesNs.flat()), medianNs].map(
        (ns) => (1e9 * work) / ns / Math.max(...peaks),
      );
      return [{ backend, name, bound, threads, best, typical }];
    });
}

const percent = (share: number) => `${Math.floor(100 * share)}%`;

/** The runs are of one machine. Each runtime has peaks of its own. */
export function utilizationTable(runs: readonly Results[]): string {
  const shares = [...groupBy(runs, ({ machine }) => machine.runtime ?? '')].flatMap(
    ([runtime, own]) =>
      sharesIn(own).map((share) =>
        share.backend === 'wasm' ? { ...share, backend: `wasm, ${runtime}` } : share,
      ),
  );
  const counts = unique(shares.map(({ threads }) => threads)).sort((a, b) => a - b);
  const lines = [...groupBy(shares, ({ backend, name }) => `${backend} ${name}`).values()];
  return markdownTable(
    ['Backend', 'Work', 'Peak', 'Target>', ...counts.map((count) => plural(count, 'thread'))],
    lines.map((line) => {
      const [{ backend, name, bound }] = line;
      const cell = (count: number) => {
        const share = line.find(({ threads }) => threads === count);
        if (share === undefined) return 'not measured';
        if (bound === 'arithmetic' && share.best > 1) return 'the peak is too low to tell';
        return `${share.best >= leastShare[bound] ? 'met' : 'MISSED'}: ${percent(share.best)} (${percent(share.typical)})`;
      };
      return [backend, name, bound, percent(leastShare[bound]), ...counts.map(cell)];
    }),
  );
}
