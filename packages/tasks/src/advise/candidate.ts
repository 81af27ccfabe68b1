// One way to run a fine-tune, its figures, and the choice among several.
import type { TrialRequest } from './subject.ts';

/** `measured` is on the whole model with its own weights. `exact` is f32's error, which is 0 by definition. */
export type Basis = 'measured' | 'predicted' | 'exact';

export interface Candidate {
  /** The words to add to `lowbit finetune MODEL --data FILE --out DIR`. */
  args: string[];
  backend: string;
  method: string;
  optimizer: string;
  /** The rank, or 0 if all weights learn. */
  lora: number;
  weights: string;
  recompute: boolean;
  microbatches: number;
  /** Null, as are the next three, if it has failed. */
  tokensPerSecond: number | null;
  peakRssBytes: number | null;
  /** The gradient's relative L1 distance from f32's, as a fraction. Null also if it is not finite. */
  error: number | null;
  /** The loss less f32's, in nats. Only where the error is not predicted. */
  lossChange: number | null;
  basis: { speed: Basis; memory: Basis; error: Basis };
  /** What `finetune` will compare with the device's memory and its `--memory`. */
  estimatedBytes: number;
  /** The figures from one block, which a measurement does not replace. */
  predicted?: { tokensPerSecond: number; peakRssBytes: number; error: number | null };
  pastBudget: boolean;
  pastMemory: boolean;
  failure?: string;
}

export function argsOf(request: TrialRequest, backend: string, threads?: number): string[] {
  const { method, optimizer, lora, weights, recompute, batch, context, seed, set = {} } = request;
  const flags = { backend, threads, method, optimizer, lora, weights, batch, context, seed };
  return [
    ...Object.entries(flags).flatMap(([key, value]) => (value ? [`--${key}`, String(value)] : [])),
    ...(recompute ? ['--recompute'] : []),
    ...Object.entries(set).flatMap(([key, value]) => ['--set', `${key}=${value}`]),
  ];
}

export const bySpeed = (a: Candidate, b: Candidate) =>
  (b.tokensPerSecond ?? 0) - (a.tokensPerSecond ?? 0);

const isEligible = ({ failure, pastBudget, pastMemory }: Candidate) =>
  failure === undefined && !pastBudget && !pastMemory;

/** The fastest of each kind within both limits. A LoRA learns less, so speed never makes it `best`. */
export function choose(candidates: readonly Candidate[]) {
  const ranked = candidates.filter(isEligible).sort(bySpeed);
  const bestLora = ranked.find(({ lora }) => lora > 0) ?? null;
  return { best: ranked.find(({ lora }) => lora === 0) ?? bestLora, bestLora };
}
