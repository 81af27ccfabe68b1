// Small device buffers whose content the host knows, so that it sends only what has changed.
import { bytesOf } from '@lowbit/core';
import type { Address, Gpu } from './addon.ts';
import type { Stream } from './stream.ts';

/** The addresses of a launch that has too many for its parameters, as distances from the table. */
export class AddressTable {
  readonly address: Address;
  readonly #held: (Address | undefined)[] = [];

  /** An entry whose operand is missing holds a null pointer. */
  constructor(
    private readonly gpu: Gpu,
    private readonly stream: Stream,
    private readonly operands: readonly string[],
  ) {
    this.address = gpu.allocate(8 * operands.length);
  }

  update(bases: Readonly<Record<string, Address | undefined>>): void {
    const [held, operands] = [this.#held, this.operands];
    if (held.length > 0 && operands.every((name, i) => bases[name] === held[i])) return;
    held.length = 0;
    const addresses = operands.map((name) => bases[name]);
    const distances = new BigInt64Array(addresses.length);
    addresses.forEach((address = 0n, i) => (distances[i] = address - this.address));
    this.stream.alone().upload(this.address, bytesOf(distances));
    addresses.forEach((address) => held.push(address));
  }

  dispose(): void {
    this.stream.flush();
    try {
      this.gpu.free(this.address);
    } catch {
      // Only a GPU that has failed refuses, and it must still be possible to close it.
    }
  }
}

/** Room for 16 floats. */
const heldBytes = 64;

/**
 * The rates of an optimizer's step, which many launches in a row share. The first
 * takes them as parameters and leaves them on the device. The parameters of the others are then the
 * same in every step, so a replayed graph need not be changed for them.
 */
export class HeldScalars {
  readonly address: Address;
  /** What the device has, if that is known. */
  values?: readonly number[];

  constructor(gpu: Gpu) {
    this.address = gpu.allocate(heldBytes);
  }

  has(values: readonly number[]): boolean {
    return this.values?.every((value, i) => Object.is(value, values[i])) ?? false;
  }
}
