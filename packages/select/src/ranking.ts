import { families, type Family, type Timed, type Verdict } from './record.ts';

/** The time of one family, or the geometric mean over all of them. */
function timeNs({ timesNs }: Timed, family?: Family): number {
  if (family) return timesNs[family];
  return families.reduce((product, each) => product * timesNs[each] ** (1 / families.length), 1);
}

/** The usable backends, fastest first. */
export function rank(verdicts: readonly Verdict[], family?: Family): Timed[] {
  return verdicts
    .filter((verdict) => verdict.status === 'ok')
    .sort((a, b) => timeNs(a, family) - timeNs(b, family));
}

/** A smaller lead on small work may be noise. */
const clearLead = 1.25;

/** The backend that clearly beats the winner on small work, if one does, and by what factor. */
export function smallWorkRival(verdicts: readonly Verdict[], family?: Family) {
  const [winner, ...others] = rank(verdicts, family).map((verdict) => ({
    ...verdict,
    timesNs: verdict.singleTimesNs ?? verdict.timesNs,
  }));
  const rival = rank(others, family).at(0);
  if (!rival) return undefined;
  const lead = timeNs(winner, family) / timeNs(rival, family);
  return lead >= clearLead ? { backend: rival.backend, lead } : undefined;
}

const losses = {
  unavailable: 'cannot start',
  software: 'is not real hardware',
  wrong: 'gave a wrong answer',
  crashed: 'crashed',
  'timed-out': 'took too long',
};

function describeWinner(winner: Timed): string {
  const { name, variant, threads } = winner.device;
  return `${winner.backend} (${variant}${threads > 1 ? `, ${threads} threads` : ''}) on ${name}`;
}

/** What won, by how much, and why the others lost: a sentence for each backend, and one on small work. */
export function explain(verdicts: readonly Verdict[], family?: Family): string[] {
  const [winner, ...slower] = rank(verdicts, family);
  const ratio = (loser: Timed, of?: Family) =>
    `${(timeNs(loser, of) / timeNs(winner, of)).toFixed(1)}x`;
  const byFamily = (loser: Timed) =>
    families.map((each) => `${each} ${ratio(loser, each)}`).join(', ');
  const standing =
    slower.length > 0
      ? `is the fastest${family ? ` at ${family}` : ''}`
      : 'is the only usable backend';
  const rival = smallWorkRival(verdicts, family);
  return [
    winner ? `${describeWinner(winner)} ${standing}.` : 'No backend is usable.',
    ...(rival
      ? [
          `That holds for large or queued work. For a small job that is awaited at once, ${rival.backend} is the fastest: ${winner.backend} takes ${rival.lead.toFixed(1)}x as long.`,
        ]
      : []),
    ...slower.map(
      (loser) =>
        `${loser.backend} is correct, but takes ${ratio(loser, family)} as long${family ? '' : ` (${byFamily(loser)})`}.`,
    ),
    ...verdicts
      .filter((verdict) => verdict.status !== 'ok')
      .map(
        ({ backend, status, reason }) =>
          `${backend} ${losses[status]}: ${reason.replace(/\.?$/, '.')}`,
      ),
  ];
}
