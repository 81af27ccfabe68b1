// The bytes that tensors hold at one moment, for a writer that takes them one by one.
import { badInput, lazy, programTypes, reduce, type Tensor, uniform } from '@lowbit/core';
import { allInOrder, readNow } from './reading.ts';

/** A sum with random weights. One device always gives the same for the same content. */
async function fingerprintOf(tensor: Tensor): Promise<number> {
  const readable = (programTypes as readonly string[]).includes(tensor.dtype);
  const values = readable ? tensor : tensor.view(0, 'u8', [tensor.byteLength]);
  const weights = uniform({ seed: 0 }).sub(0.5);
  return (await readNow(tensor.device, () => reduce('sum', lazy(values).mul(weights))))[0];
}

/** For a promise that may fail before anything awaits it. */
export function early<T>(promise: Promise<T>): Promise<T> {
  promise.catch(() => undefined);
  return promise;
}

/**
 * Copies the smallest tensors at once, up to `heldBytes`. The others stay on the device until they
 * are read, and one that has changed by then is refused.
 */
export class TensorSnapshot {
  readonly #copies = new Map<string, Promise<Uint8Array>>();
  readonly #left = new Map<string, { tensor: Tensor; fingerprint: Promise<number> }>();

  constructor(tensors: ReadonlyMap<string, Tensor>, heldBytes: number) {
    let held = 0;
    for (const [name, tensor] of [...tensors].sort(([, a], [, b]) => a.byteLength - b.byteLength)) {
      if ((held += tensor.byteLength) <= heldBytes)
        this.#copies.set(name, early(tensor.readBytes()));
      else this.#left.set(name, { tensor, fingerprint: early(fingerprintOf(tensor)) });
    }
  }

  /** Call it before the tensors change. */
  copyRest(): void {
    for (const name of this.#left.keys()) this.#copies.set(name, early(this.read(name)));
    this.#left.clear();
  }

  async read(name: string): Promise<Uint8Array> {
    const left = this.#left.get(name);
    if (!left) return this.#copies.get(name) as Promise<Uint8Array>;
    const { tensor, fingerprint } = left;
    const [bytes, then, now] = await allInOrder([
      tensor.readBytes(),
      fingerprint,
      fingerprintOf(tensor),
    ]);
    if (Object.is(then, now)) return bytes;
    throw badInput(`${name} changed while it was being saved: await saveCheckpoint first`);
  }

  /** Frees a tensor's copy after its last reading. */
  forget(name: string): void {
    this.#copies.delete(name);
    this.#left.delete(name);
  }
}
