// The generated parts of docs/claims.md.
import { groupBy } from '@lowbit/reports/collections';
import { type Claim, verdicts } from './claim.ts';
import { idOf } from './experiment.ts';
import type { Records } from './records.ts';
import { armsTables } from './tables.ts';

const line = (cells: readonly string[]) => `| ${cells.join(' | ')} |`;
const anchorOf = (heading: string) =>
  heading
    .toLowerCase()
    .replace(/[^\w -]/g, '')
    .replaceAll(' ', '-');

function judged(claim: Claim, records: Records) {
  const missing = claim.arms.filter((arm) => !records.isComplete(arm)).map(idOf);
  if (missing.length > 0)
    throw new Error(`${missing.join(', ')}: runs are missing. Run: npm run claims -- --record`);
  return claim.judge(records.values);
}

function totals(claims: readonly Claim[], records: Records): string {
  const given = claims.map((claim) => judged(claim, records).verdict);
  const arms = new Set(claims.flatMap(({ arms }) => arms));
  const runs = [...arms].flatMap((arm) => records.of(arm));
  const hours = runs.reduce((sum, { cpuSeconds }) => sum + cpuSeconds, 0) / 3600;
  const machines = new Set(runs.map(({ backend, cpu }) => `\`${backend}\` (${cpu})`));
  return [
    line(['Verdict', 'Papers']),
    line(['---', '---:']),
    ...verdicts.map((verdict) =>
      line([verdict, String(given.filter((each) => each === verdict).length)]),
    ),
    `\nThe ${runs.length} recorded runs took ${hours.toFixed(1)} CPU-hours on ${[...machines].join(' and ')}.`,
  ].join('\n');
}

function summary(claims: readonly Claim[], records: Records): string {
  const titles = ['Paper', 'Verdict', 'Its claim', 'Our experiment', 'Baseline', 'Our figure'];
  return [
    line(titles),
    line(titles.map(() => '---')),
    ...claims.map((each) => {
      const { paper, claim, experiment, baseline } = each;
      const { figure, verdict } = judged(each, records);
      const link = `[${paper}](#${anchorOf(paper)})`;
      const cells = [claim, experiment, baseline, figure].map((text) => text.replace(/\.$/, ''));
      return line([link, `**${verdict}**`, ...cells]);
    }),
  ].join('\n');
}

function section(name: string, claim: Claim, records: Records): string {
  return [
    `### ${claim.paper}`,
    `_${claim.title}._ To rerun it: \`npm run claims -- ${name}\``,
    claim.method,
    `**Rule.** ${claim.rule}`,
    armsTables(claim.arms, records),
    `**Verdict: ${judged(claim, records).verdict}.** ${claim.findings ?? ''}`,
  ].join('\n\n');
}

/** Each function gives the text for the marker of its name. */
export function claimsFigures(named: ReadonlyMap<string, Claim>, records: Records) {
  const claims = [...named.values()];
  return {
    claimsSummary: () => `${summary(claims, records)}\n\n${totals(claims, records)}`,
    claimsSections: () =>
      [...groupBy([...named], ([, { family }]) => family)]
        .flatMap(([family, members]) => [
          `## ${family}`,
          ...members.map(([name, claim]) => section(name, claim, records)),
        ])
        .join('\n\n'),
  };
}
