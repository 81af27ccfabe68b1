// What a paper claims, and how lowbit tests it. Each file in papers/ has one claim as its default export.
import { readdirSync } from 'node:fs';
import type { Arm } from './experiment.ts';

export const verdicts = [
  'reproduced',
  'the trend holds at small scale',
  'does not hold',
  'cannot be tested here',
] as const;
export type Verdict = (typeof verdicts)[number];

export const families = [
  'Quantized training',
  'Optimizers',
  'Attention and sequences',
  'Graphs',
] as const;

/** One metric of an arm, in the order of its seeds. */
export type Values = (arm: Arm, metric: string) => number[];

/** Its texts are Markdown. All but `findings` are committed before the arms are run. */
export interface Claim {
  /** A short name, such as `AMPA`. */
  readonly paper: string;
  readonly title: string;
  readonly family: (typeof families)[number];
  /** The paper's central claim, with its figure and the table that gives it. */
  readonly claim: string;
  /** Ours, in a line. */
  readonly experiment: string;
  /** What the claim is made against. */
  readonly baseline: string;
  /** The experiment in full, and how it differs from the paper's. */
  readonly method: string;
  /** How `judge` decides, in words. */
  readonly rule: string;
  readonly arms: readonly Arm[];
  judge(values: Values): { figure: string; verdict: Verdict };
  /** What the recorded runs showed. Where the claim fails, the faults of ours that were ruled out. */
  readonly findings?: string;
}

/** By the names of their files, in the page's order. */
export async function loadClaims(): Promise<Map<string, Claim>> {
  const folder = new URL('papers/', import.meta.url);
  const named = await Promise.all(
    readdirSync(folder)
      .sort()
      .map(async (file) => {
        const module = (await import(new URL(file, folder).href)) as { default: Claim };
        return [file.replace(/\.ts$/, ''), module.default] as const;
      }),
  );
  const place = ({ family }: Claim) => families.indexOf(family);
  return new Map(named.sort(([, a], [, b]) => place(a) - place(b)));
}
