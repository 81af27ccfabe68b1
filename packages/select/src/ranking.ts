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

/** What won, by how much, and why the others lost: one sentence for each backend. */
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
  return [
    winner ? `${describeWinner(winner)} ${standing}.` : 'No backend is usable.',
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
