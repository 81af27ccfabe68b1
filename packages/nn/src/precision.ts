// The types in which training holds gradients and saved activations. Arithmetic is always in f32.
import { cast, checkChoice, type Device, type Tensor, tensorsIn } from '@lowbit/core';
import type { Entry } from './tape.ts';

const heldTypes = ['f32', 'bf16'] as const;
export type HeldType = (typeof heldTypes)[number];

export interface PrecisionOptions {
  /** Of the parameters' finished gradients, and of their sums over microbatches. Default `f32`. */
  gradientDtype?: HeldType;
  /** Of the activations that wait for the backward pass. Default `f32`. */
  activationDtype?: HeldType;
}

export const precisionKeys = ['gradientDtype', 'activationDtype'] as const;

export function precisionOf(options: PrecisionOptions): Required<PrecisionOptions> {
  const { gradientDtype = 'f32', activationDtype = 'f32' } = options;
  checkChoice('gradientDtype', gradientDtype, heldTypes);
  checkChoice('activationDtype', activationDtype, heldTypes);
  return { gradientDtype, activationDtype };
}

/** A saved tensor that has given up its buffer, and its bf16 copy. */
export interface Packed {
  readonly tensor: Tensor;
  readonly copy: Tensor;
}

/**
 * At the end of a scope, swaps for bf16 copies the activations that only the tape keeps alive. The
 * forward pass can no longer read those, so its results do not change.
 */
export function packActivations(device: Device, entries: readonly Entry[], result: unknown): void {
  const holders = entries.filter(({ activations }) => activations.length > 0);
  if (holders.length === 0) return;
  const spare = new Set<unknown>();
  for (const { activations } of holders) for (const { storage } of activations) spare.add(storage);
  for (const { storage } of tensorsIn(result)) spare.delete(storage);
  for (const { saved } of entries) for (const { storage } of saved) spare.delete(storage);
  const packed = new Map<unknown, Packed>();
  for (const entry of holders) {
    for (const tensor of entry.activations) {
      if (!spare.has(tensor.storage) || !device.isTemporary(tensor)) continue;
      packed.set(tensor.storage, { tensor, copy: cast(tensor, 'bf16') });
      tensor.dispose();
    }
  }
  for (const entry of packed.size > 0 ? holders : []) {
    entry.packed.push(...entry.activations.flatMap(({ storage }) => packed.get(storage) ?? []));
    entry.activations = entry.activations.filter(({ storage }) => !packed.has(storage));
  }
}

/** Widens an entry's activations into the current scope, where its backward pass finds them. */
export function unpackActivations({ packed }: Entry): void {
  for (const { tensor, copy } of packed) {
    if (!tensor.storage.disposed) continue;
    const { device, length } = tensor;
    device.reallocate(tensor);
    device.run({ op: 'convert', length, from: 'bf16', to: 'f32' }, { x: copy, y: tensor });
  }
}
