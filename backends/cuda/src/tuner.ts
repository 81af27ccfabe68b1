// Where several kernels could do the same work, the GPU times them once and remembers the winner.
import { type KernelSpec, roundUp } from '@lowbit/core';
import type { Gpu } from './addon.ts';
import { Choices } from './choices.ts';
import { Cublas, type Matmul } from './cublas.ts';
import { hashOf } from './files.ts';
import type { Place, Plan } from './plan.ts';
import { Race } from './race.ts';

export interface Candidate {
  readonly name: string;
  /** What it costs besides its time on the GPU. */
  readonly extraMs?: number;
  add(plan: Plan): void;
}

/** The candidates must be safe to run on any operands. */
export interface Timing {
  /** Data that is equal for all work that should share a winner. See {@link sizeClassOf}. */
  readonly kind: unknown;
  /** What the candidates write. */
  readonly result: readonly [place: Place, bytes: number];
  /** The work as cuBLASLt takes it, if it can. */
  readonly matmul?: Matmul;
}

export interface Choice {
  /** Likeliest first. They give the same bits, and conformance runs each. */
  readonly candidates: readonly Candidate[];
  /** For work that is large enough. Without it, the first candidate is taken. */
  readonly timing?: Timing;
}

/** With fewer bytes to multiply, work takes a few microseconds whichever candidate does it. */
export const minTimedWork = 2 ** 27;

const maxTimedCandidates = 8;

/** Sizes within a tile or an eighth count as one, so that batches of changing length are not all timed. */
export const sizeClassOf = (size: number) =>
  roundUp(size, Math.max(128, 2 ** (Math.floor(Math.log2(size)) - 3)));

export class Tuner {
  #choices?: Choices;
  #cublas?: Cublas;

  constructor(private readonly gpu: Gpu) {}

  fastest({ candidates, timing }: Choice, spec: KernelSpec, newPlan: () => Plan): Candidate {
    if (!timing || this.gpu.facts.emulated) return candidates[0];
    const library =
      timing.matmul && (this.#cublas ??= new Cublas(this.gpu)).candidateFor(timing.matmul);
    const timed = [...candidates.slice(0, maxTimedCandidates), ...(library ? [library] : [])];
    if (timed.length === 1) return timed[0];
    const choices = (this.#choices ??= new Choices(this.gpu.facts));
    const winnerOf = (key: string) => timed.find(({ name }) => name === choices.winnerOf(key));
    const ofKind = hashOf(timing.kind, timed.map(({ name }) => name).sort());
    // The library picks a kernel for each shape, so its bits are checked at each.
    const key = library && winnerOf(ofKind) === library ? hashOf(ofKind, spec) : ofKind;
    const known = winnerOf(key);
    if (known) return known;
    const winner = new Race(this.gpu, spec, newPlan).winner(timed, timing.result);
    if (!winner) return timed[0];
    choices.remember(key, winner.name);
    if (winner === library && key === ofKind) choices.remember(hashOf(ofKind, spec), winner.name);
    return winner;
  }
}
