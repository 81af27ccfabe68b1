import type { Params } from './addon.ts';

/** A launch is its kernel's handle, its blocks, its threads, and then its parameters. */
const headWords = 3;

/** Launches in order, each with a copy of its parameters. */
export class LaunchList {
  length = 0;
  /** Of the sequence of kernels alone. */
  hash = 0;
  #words = new Int32Array(1024);
  /** Where each launch starts, and where the last ends. */
  #starts = [0];

  add(handle: number, blocks: number, threads: number, params: Params): void {
    const start = this.#starts[this.length];
    const end = start + headWords + params.length;
    if (end > this.#words.length) {
      const grown = new Int32Array(2 * end);
      grown.set(this.#words);
      this.#words = grown;
    }
    const words = this.#words;
    words[start] = handle;
    words[start + 1] = blocks;
    words[start + 2] = threads;
    words.set(params, start + headWords);
    this.#starts[++this.length] = end;
    this.hash = Math.imul(this.hash ^ (this.hash >>> 15) ^ (handle + 1), 0x2c1b_3c6d);
  }

  /** The parameters of a launch, as a view that lasts until the next is added. */
  paramsAt(index: number): Params {
    return this.#words.subarray(this.#starts[index] + headWords, this.#starts[index + 1]);
  }

  clear(): void {
    this.length = this.hash = 0;
  }

  /** The arguments of `Gpu.launch`. */
  at(index: number): [handle: number, blocks: number, threads: number, params: Params] {
    const [words, start] = [this.#words, this.#starts[index]];
    return [words[start], words[start + 1], words[start + 2], this.paramsAt(index)];
  }

  /** The launches whose grid or parameters differ, or undefined if the kernels do. */
  changesFrom(other: LaunchList): number[] | undefined {
    if (other.length !== this.length) return undefined;
    const [own, others, starts] = [this.#words, other.#words, this.#starts];
    const changed: number[] = [];
    for (let index = 0; index < this.length; index++) {
      let at = starts[index];
      if (own[at] !== others[at]) return undefined;
      const end = starts[index + 1];
      while (at < end && own[at] === others[at]) at++;
      if (at < end) changed.push(index);
    }
    return changed;
  }

  copyFrom(other: LaunchList): void {
    this.length = other.length;
    this.hash = other.hash;
    this.#starts = other.#starts.slice(0, other.length + 1);
    this.#words = other.#words.slice(0, other.#starts[other.length]);
  }

  /** Takes one launch of a list that has the same kernels. */
  update(other: LaunchList, index: number): void {
    const start = this.#starts[index];
    this.#words.set(other.#words.subarray(start, this.#starts[index + 1]), start);
  }
}
