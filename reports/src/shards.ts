import { groupBy, unique } from './collections.ts';
import type { Source } from './report.ts';

/** The numbers from 1 to `count` that are absent, with runs written as ranges. */
function gaps(present: number[], count: number): string[] {
  const fences = [0, ...present.toSorted((a, b) => a - b), count + 1];
  return fences.slice(1).flatMap((next, i) => {
    const [first, last] = [fences[i] + 1, next - 1];
    if (last - first >= 3) return [`${first} to ${last}`];
    return Array.from({ length: last - first + 1 }, (_, offset) => String(first + offset));
  });
}

function noticesOfRun(files: Source[], count: number, prefix: string): string[] {
  const byIndex = groupBy(files, ({ results }) => results.run?.shard?.index ?? 0);
  const absent = gaps([...byIndex.keys()], count);
  const notices = [...byIndex]
    .filter(([, copies]) => copies.length > 1)
    .map(([index, copies]) => {
      const names = copies.map(({ name }) => name).join(', ');
      return `${prefix}duplicate shard ${index}/${count}, in ${names}`;
    });
  if (absent.length === 0) return notices;
  const list = absent.map((index) => `${index}/${count}`).join(', ');
  return [`${prefix}missing ${count - byIndex.size > 1 ? 'shards' : 'shard'} ${list}`, ...notices];
}

/**
 * Names the shards that are absent or given twice. A scheduler may spread one run over unlike
 * nodes, so files that hold each shard at most once count as one run wherever they ran.
 */
export function shardNotices(sources: readonly Source[], labelOf: (s: Source) => string): string[] {
  const sharded = sources.filter(({ results }) => results.run?.shard);
  const plans = groupBy(sharded, ({ results: { run } }) => `${run?.plan} ${run?.shard?.count}`);
  return [...plans.values()].flatMap((files) => {
    const count = files[0].results.run?.shard?.count ?? 1;
    const repeats =
      unique(files.map(({ results }) => results.run?.shard?.index)).length < files.length;
    const runs = repeats ? [...groupBy(files, labelOf).values()] : [files];
    return runs.flatMap((run) =>
      noticesOfRun(run, count, `${unique(run.map(labelOf)).join(', ')}: `),
    );
  });
}
