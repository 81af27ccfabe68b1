/** Twice the most allocations that a loop may make in each round and still be recognized. */
const maxHistory = 8192;

/**
 * Tells a loop whose buffers do not all fit under the pool's cap from shapes that keep changing:
 * the loop makes the same allocations twice in a row, of buffers that were evicted in between.
 */
export class ThrashDetector {
  /** The sizes that found no idle buffer, in order. */
  #misses: number[] = [];
  /** By capacity, the length of `#misses` at its latest eviction. */
  readonly #evictions = new Map<number, number>();
  /** The sizes of the loop, until a miss of another size shows that it has ended. */
  #loop?: Set<number>;

  noteEviction(capacity: number): void {
    this.#evictions.set(capacity, this.#misses.length);
  }

  /** Whether this miss belongs to such a loop, so that evicting for it would be in vain. */
  noteMiss(bytes: number, capacity: number): boolean {
    if (this.#loop?.has(bytes)) return true;
    if (this.#loop || this.#misses.length === maxHistory) {
      this.#misses = [];
      this.#evictions.clear();
    }
    const count = this.#misses.push(bytes);
    const evictedAt = this.#evictions.get(capacity);
    const period = evictedAt === undefined ? undefined : this.#periodFrom(count - evictedAt + 1);
    this.#loop = period === undefined ? undefined : new Set(this.#misses.slice(-period));
    return this.#loop !== undefined;
  }

  /** The length, from `shortest` up, of a run that the misses end with twice. */
  #periodFrom(shortest: number): number | undefined {
    const misses = this.#misses;
    const last = misses.length - 1;
    for (let period = shortest; 2 * period <= misses.length; period++) {
      let same = 0;
      while (same < period && misses[last - same] === misses[last - same - period]) same++;
      if (same === period) return period;
    }
    return undefined;
  }
}
