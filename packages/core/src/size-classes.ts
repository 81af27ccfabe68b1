import { roundUp } from './dtype.ts';

/** Smaller buffers are cheap to allocate, and keep their exact size. */
const leastClassBytes = 64 * 1024;
const classesPerDoubling = 8;

/** Lets sizes within an eighth of each other share buffers. A size's capacity never changes. */
export class SizeClasses {
  /** By each class's largest size, the first that was asked for. */
  readonly #firstSizes = new Map<number, number>();

  constructor(private readonly maxBytes: number) {}

  /** The first size of a class is not rounded up, so that fixed shapes seldom waste anything. */
  capacityFor(bytes: number): number {
    if (bytes <= leastClassBytes) return bytes;
    const width = 2 ** Math.floor(Math.log2(bytes)) / classesPerDoubling;
    const largest = roundUp(bytes, width);
    let first = this.#firstSizes.get(largest);
    if (first === undefined) this.#firstSizes.set(largest, (first = bytes));
    if (bytes <= first) return first;
    return largest <= this.maxBytes ? largest : bytes;
  }
}
