import {
  assign,
  badInput,
  compute,
  computeAll,
  decodeValues,
  type Device,
  dispose,
  gather,
  type HostTensor,
  lazy,
  slice,
  type Tensor,
  type Value,
} from '@lowbit/core';
import { type Gate, mostUnseenSkips, shutRow } from './gate.ts';
import type { Counters } from './saved-state.ts';

/** The one tensor that a saved state may have or lack, whatever the options of its reader. */
export const skipCountsName = '/skipped';

export const largestFloat = 2 ** 128 - 2 ** 104;

/** The counts in a saved state. `names` are those of the parameters, in their order. */
export function savedSkipCounts(
  { bytes }: HostTensor,
  counters: Counters,
  names: string[],
): Float32Array {
  const counts = Float32Array.from(decodeValues('f32', bytes, 1 + names.length));
  const limits = [counters.steps, ...names.map((name) => counters.parameters[name].steps)];
  const stray = counts.find(
    (count, i) => !(Number.isInteger(count) && count >= 0 && count <= limits[i]),
  );
  if (stray !== undefined) {
    throw badInput(`the saved state is damaged: ${skipCountsName} holds a count of ${stray}`);
  }
  return counts;
}

/** Counts skipped steps on the device. */
export class Skips {
  /** f32: of the whole optimizer, and then of each parameter. */
  readonly counts: Tensor;
  /** 1 while nothing in the present step has been skipped. */
  readonly #whole: Tensor;
  /** The counts when the host last looked. */
  #seen: Float32Array;

  constructor(device: Device, parameters: number) {
    [this.counts, this.#whole] = device.scope(() =>
      device.keep([device.zeros([1 + parameters]), device.tensor([1], [])]),
    );
    this.#seen = new Float32Array(1 + parameters);
  }

  /** How many of a parameter's steps the host knows to have been skipped. */
  seen(place: number): number {
    return this.#seen[1 + place];
  }

  /** Skips the step of these parameters unless `measure` is finite. It runs inside a scope. */
  decide(measure: Value, places: readonly number[]): (members: readonly number[]) => Gate {
    const { counts } = this;
    const { device, length } = counts;
    const finite = lazy(measure).abs().lessEqual(largestFloat);
    const [open] = computeAll([
      [finite, 'f32'],
      [finite.mul(this.#whole), this.#whole],
    ]);
    const due = new Float32Array(length);
    for (const place of places) due[1 + place] = 1;
    const behind = lazy(counts).sub(device.tensor(this.#seen)).min(mostUnseenSkips);
    const rows = compute(lazy(open).select(behind, shutRow), 'i32');
    assign(counts, lazy(1).sub(open).mulAdd(device.tensor(due), counts));
    return (members) => {
      const at = members.map((place) => 1 + place);
      if (at.length === 1) return { open, row: slice(rows, 0, at[0], at[0] + 1) };
      return { open, row: gather(rows, device.tensor(at, [at.length], 'i32')) };
    };
  }

  /** Counts the step as skipped if any part of it was. It runs inside a scope. */
  endStep(): void {
    const total = this.counts.view(0, 'f32', []);
    computeAll([
      [lazy(1).sub(this.#whole).add(total), total],
      [1, this.#whole],
    ]);
  }

  /** The optimizer's count at the time of the call. */
  async read(): Promise<number> {
    // A load in the meantime replaces this array, and must not be overwritten.
    const seen = this.#seen;
    const counts = await this.counts.read();
    seen.forEach((count, i) => (seen[i] = Math.max(count, counts[i])));
    return counts[0];
  }

  load(counts = new Float32Array(this.counts.length) as Float32Array): void {
    this.counts.write(counts);
    this.#whole.write([1]);
    this.#seen = counts;
  }

  dispose(): void {
    dispose(this.counts, this.#whole);
  }
}
