// Where several kernels could do the same work, the GPU times them once and remembers the winner.
import {
  byteLengthOf,
  greatestScalarsOf,
  type KernelSpec,
  LowbitError,
  operandsOf,
  scalarNamesOf,
} from '@lowbit/core';
import type { Address, Gpu } from './addon.ts';
import { Choices } from './choices.ts';
import { Cublas, type Matmul } from './cublas.ts';
import { hashOf } from './files.ts';
import { addressOf, type Bases, Place, type Plan, scratchBase } from './plan.ts';

export interface Candidate {
  readonly name: string;
  /** What it costs besides its time on the GPU. */
  readonly extraMs?: number;
  add(plan: Plan): void;
}

export interface Choice {
  /** They give the same bits, and conformance runs each. Without timing, the first is taken. */
  readonly candidates: readonly Candidate[];
  /** For work that is large enough. The candidates must be safe to run on any operands. */
  readonly timing?: {
    /** What they write. */
    readonly result: readonly [place: Place, bytes: number];
    /** The work as cuBLASLt takes it, if it can. */
    readonly matmul?: Matmul;
  };
}

/** Makes an empty plan that goes on from the one that is choosing. */
type NewTrial = () => Plan;

/** With fewer bytes to multiply, work takes a few microseconds whichever candidate does it. */
export const minTimedWork = 2 ** 27;

const maxTimedCandidates = 14;
const rounds = 3;
/** Short kernels are repeated for so long, to be well above the events' resolution. */
const sampleMs = 0.1;
const maxRepeats = 8;
/** After the first round, only those within this factor of the fastest go on. */
const contention = 1.15;

/** A thread of tuning.cu takes 16 words. */
const overWords = (bytes: number) => ({ threads: Math.ceil(bytes / 64) });

export class Tuner {
  #choices?: Choices;
  #cublas?: Cublas;

  constructor(private readonly gpu: Gpu) {}

  fastest({ candidates, timing }: Choice, spec: KernelSpec, newTrial: NewTrial): Candidate {
    if (!timing || this.gpu.facts.emulated) return candidates[0];
    const library =
      timing.matmul && (this.#cublas ??= new Cublas(this.gpu)).candidateFor(timing.matmul);
    const timed = [...candidates.slice(0, maxTimedCandidates), ...(library ? [library] : [])];
    if (timed.length === 1) return timed[0];
    const forced = timed.find(
      ({ name }) => process.env.TILE && new RegExp(process.env.TILE).test(name),
    );
    if (forced) return forced;
    const choices = (this.#choices ??= new Choices(this.gpu.facts));
    const key = hashOf(spec, ...timed.map(({ name }) => name));
    const known = timed.find(({ name }) => name === choices.winnerOf(key));
    if (known && !process.env.SHOW) return known;
    const held: Address[] = [];
    try {
      const winner = this.#race(timed, timing.result, spec, newTrial, held);
      choices.remember(key, winner.name);
      return winner;
    } catch (error) {
      if (error instanceof LowbitError && error.code === 'out-of-memory') return timed[0];
      throw error;
    } finally {
      for (const address of held) this.gpu.free(address);
    }
  }

  /** Runs the candidates on noise, in memory of its own, which it adds to `held`. */
  #race(
    candidates: readonly Candidate[],
    [result, resultBytes]: readonly [Place, number],
    spec: KernelSpec,
    newTrial: NewTrial,
    held: Address[],
  ): Candidate {
    const { gpu } = this;
    const planOf = (add: (plan: Plan) => void) => {
      const plan = newTrial();
      add(plan);
      return plan;
    };
    const plans = candidates.map((candidate) => planOf((plan) => candidate.add(plan)));
    const ones = Object.fromEntries(scalarNamesOf(spec).map((name) => [name, 1]));
    const scalars = { ...ones, ...greatestScalarsOf(spec) };
    const bases: Bases = {};
    const noise = (bytes: number) => {
      const length = Math.max(1, Math.ceil(bytes / 4));
      const address = gpu.allocate(4 * length);
      held.push(address);
      const args = { words: new Place(address), length };
      planOf((plan) => plan.launch('fillWithNoise', overWords(4 * length), args)).run({}, {});
      return address;
    };
    for (const [name, { dtype, length }] of Object.entries(operandsOf(spec)))
      bases[name] = noise(byteLengthOf(dtype, length));
    bases[scratchBase] = noise(Math.max(...plans.map(({ scratchBytes }) => scratchBytes)));

    const digest = noise(4);
    const digesting = planOf((plan) => {
      const args = { words: result, digest: new Place(digest), length: resultBytes / 4 };
      plan.launch('digestWords', overWords(resultBytes), args);
    });
    const digests = plans.map((plan) => {
      gpu.clear(addressOf(result, bases), resultBytes / 4);
      gpu.clear(digest, 1);
      plan.run(bases, scalars);
      digesting.run(bases, scalars);
      return gpu.readWordNow(digest);
    });

    const time = (plan: Plan, repeats: number) =>
      gpu.timeNow(() => {
        for (let i = 0; i < repeats; i++) plan.run(bases, scalars);
      }) / repeats;
    const repeats = Math.min(Math.ceil(sampleMs / time(plans[0], 1)), maxRepeats);
    // No result may depend on the choice, so only those with the first one's very bits may win.
    let field = plans
      .map((plan, index) => ({ plan, candidate: candidates[index], ms: Infinity }))
      .filter((_, index) => digests[index] === digests[0]);
    const all = [...field];
    for (let round = 0; round < rounds && field.length > 1; round++) {
      for (const each of field)
        each.ms = Math.min(each.ms, time(each.plan, repeats) + (each.candidate.extraMs ?? 0));
      field.sort((one, other) => one.ms - other.ms);
      field = field.filter(({ ms }, _, [best]) => ms <= contention * best.ms);
    }
    if (process.env.SHOW) {
      const s = (spec as any).product ?? spec;
      console.log(
        `  ${s.m}x${s.n}x${s.k} ${s.a?.layout?.[0]}${s.b?.layout?.[0]}: ` +
          all
            .sort((a, b) => a.ms - b.ms)
            .map(
              ({ candidate, ms }) =>
                `${candidate.name.replace(/wgmma(Int8|Bf16)| in | splits/g, '')} ${(1000 * ms).toFixed(1)}`,
            )
            .join(', '),
        plans
          .flatMap((p, i) =>
            digests[i] === digests[0]
              ? []
              : [`DIFFERS ${candidates[i].name} ${(1000 * time(p, repeats)).toFixed(1)}`],
          )
          .join(),
      );
    }
    return field[0].candidate;
  }
}
