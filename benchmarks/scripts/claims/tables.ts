// The measurements of arms, in Markdown.
import { groupBy } from '@lowbit/reports/collections';
import { markdownTable } from '@lowbit/reports/formats/markdown-text';
import type { Arm } from './experiment.ts';
import type { Records } from './records.ts';
import { spread } from './seeds.ts';

function armsTable(arms: readonly Arm[], records: Records): string {
  const has = (arm: Arm, metric: string) =>
    records.of(arm).some(({ metrics }) => metric in metrics);
  const [{ experiment }] = arms;
  const columns = Object.entries(experiment.columns).filter(([metric]) =>
    arms.some((arm) => has(arm, metric)),
  );
  return markdownTable(
    [`Arm of \`${experiment.name}\``, 'Seeds>', ...columns.map(([, { title }]) => `${title}>`)],
    arms.map((arm) => [
      arm.name,
      String(records.of(arm).length),
      ...columns.map(([metric, { digits }]) =>
        has(arm, metric) ? spread(records.values(arm, metric), digits) : '',
      ),
    ]),
  );
}

/** A table for each experiment. */
export function armsTables(arms: readonly Arm[], records: Records): string {
  return [...groupBy(arms, ({ experiment }) => experiment.name).values()]
    .map((same) => armsTable(same, records))
    .join('\n\n');
}
