// Runs candidates against each other, on noise in memory of their own.
import {
  byteLengthOf,
  greatestScalarsOf,
  type KernelSpec,
  LowbitError,
  operandsOf,
  scalarNamesOf,
  type Scalars,
} from '@lowbit/core';
import type { Address, Gpu } from './addon.ts';
import { addressOf, type Bases, Place, type Plan, scratchBase } from './plan.ts';
import type { Candidate, Timing } from './tuner.ts';

const rounds = 3;
/** Short kernels are repeated for so long, to be well above the events' resolution. */
const sampleMs = 0.1;
const maxRepeats = 8;
/** After each round, only those within this factor of the fastest go on. */
const contention = 1.15;
/** Where the GPU shares the processor's memory, taking too much ends a process and does not fail. */
const maxMemoryShare = 1 / 8;

/** A thread of tuning.cu takes 16 words. */
const overWords = (length: number) => ({ threads: Math.ceil(length / 16) });

export class Race {
  readonly #held: Address[] = [];
  readonly #bases: Bases = {};
  readonly #scalars: Scalars;
  #bytes = 0;

  /** `newPlan` makes an empty plan that goes on from the one that is choosing. */
  constructor(
    private readonly gpu: Gpu,
    private readonly spec: KernelSpec,
    private readonly newPlan: () => Plan,
  ) {
    const ones = Object.fromEntries(scalarNamesOf(spec).map((name) => [name, 1]));
    this.#scalars = { ...ones, ...greatestScalarsOf(spec) };
  }

  /** Undefined if memory is too short. Only those that give the first one's very bits may win. */
  winner(candidates: readonly Candidate[], result: Timing['result']): Candidate | undefined {
    try {
      const entries = candidates.map((candidate) => {
        const plan = this.newPlan();
        candidate.add(plan);
        return { candidate, plan, ms: Infinity };
      });
      for (const [name, { dtype, length }] of Object.entries(operandsOf(this.spec)))
        this.#bases[name] = this.#noise(byteLengthOf(dtype, length));
      const scratchBytes = Math.max(...entries.map(({ plan }) => plan.scratchBytes));
      this.#bases[scratchBase] = this.#noise(scratchBytes);
      const digests = entries.map(({ plan }) => this.#digestAfter(plan, result));
      let field = entries.filter((_, index) => digests[index] === digests[0]);
      const repeats = Math.min(Math.ceil(sampleMs / this.#time(field[0].plan, 1)), maxRepeats);
      for (let round = 0; round < rounds && field.length > 1; round++) {
        for (const entry of field) {
          const ms = this.#time(entry.plan, repeats) + (entry.candidate.extraMs ?? 0);
          entry.ms = Math.min(entry.ms, ms);
        }
        field.sort((one, other) => one.ms - other.ms);
        field = field.filter(({ ms }, _, [best]) => ms <= contention * best.ms);
      }
      return field[0].candidate;
    } catch (error) {
      if (error instanceof LowbitError && error.code === 'out-of-memory') return undefined;
      throw error;
    } finally {
      for (const address of this.#held.splice(0)) this.gpu.free(address);
    }
  }

  #launch(kernel: string, length: number, args: object): void {
    const plan = this.newPlan();
    plan.launch(kernel, overWords(length), { ...args, length });
    plan.run(this.#bases, this.#scalars);
  }

  #noise(bytes: number): Address {
    const length = Math.max(1, Math.ceil(bytes / 4));
    if ((this.#bytes += bytes) > maxMemoryShare * this.gpu.facts.memoryBytes)
      throw new LowbitError('out-of-memory', 'too large to time');
    const address = this.gpu.allocate(4 * length);
    this.#held.push(address);
    this.#launch('fillWithNoise', length, { words: new Place(address) });
    return address;
  }

  /** Undefined if the driver or a library refuses the launch. A fault on the GPU is thrown. */
  #digestAfter(plan: Plan, [words, bytes]: Timing['result']): number | undefined {
    const digest = this.#noise(4);
    this.gpu.clear(digest, 1);
    this.gpu.clear(addressOf(words, this.#bases), bytes / 4);
    try {
      plan.run(this.#bases, this.#scalars);
    } catch (error) {
      if (error instanceof LowbitError) return undefined;
      throw error;
    }
    this.#launch('digestWords', bytes / 4, { words, digest: new Place(digest) });
    return this.gpu.readWordNow(digest);
  }

  #time(plan: Plan, repeats: number): number {
    const enqueue = () => {
      for (let i = 0; i < repeats; i++) plan.run(this.#bases, this.#scalars);
    };
    return this.gpu.timeNow(enqueue) / repeats;
  }
}
