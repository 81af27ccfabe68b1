// Takes back what a pass did to modules: running averages, recipes' state and counters of random numbers.
import { computeAll, type Expression, type HostTensor, lazy, type Tensor } from '@lowbit/core';
import type { Module } from './module.ts';

/** A kernel takes 7 tensors: so many, their copies, and a condition. */
const tensorsInKernel = 3;

/** Expressions compute in f32, which holds any byte but not any i32. */
const flat = (tensor: Tensor) =>
  tensor.dtype === 'f32'
    ? tensor.reshape([tensor.length])
    : tensor.view(0, 'u8', [tensor.byteLength]);

/** Most state is a few numbers, so launches are what it costs. Those of one size share them. */
function inKernels<T extends { live: Tensor }>(parts: readonly T[]): T[][] {
  const open = new Map<string, T[]>();
  const kernels: T[][] = [];
  for (const part of parts) {
    const kind = `${part.live.dtype} ${part.live.length}`;
    let kernel = open.get(kind);
    if (!kernel || kernel.length === tensorsInKernel) {
      open.set(kind, (kernel = []));
      kernels.push(kernel);
    }
    kernel.push(part);
  }
  return kernels;
}

interface Part {
  module: Module;
  name: string;
  live: Tensor;
}

/** The `ownState` of some modules, as it is now. The copies belong to the current scope. */
export class StateBackup {
  readonly #counters = new Map<Module, string>();
  readonly #parts: (Part & { copy: Tensor })[];

  constructor(modules: Iterable<Module>) {
    const parts = new Map<Tensor, Part>();
    for (const module of modules) {
      const state = module.ownState?.();
      if (!state) continue;
      this.#counters.set(module, JSON.stringify(state.counters));
      for (const [name, tensor] of Object.entries(state.tensors))
        parts.set(tensor, { module, name, live: flat(tensor) });
    }
    this.#parts = inKernels([...parts.values()]).flatMap((kernel) => {
      const copies = computeAll(kernel.map(({ live }) => [live, live.dtype]));
      return kernel.map((part, index) => ({ ...part, copy: copies[index] }));
    });
  }

  get copies(): Tensor[] {
    return this.#parts.map(({ copy }) => copy);
  }

  /** Runs `work`, and puts all of the state back if it throws. */
  guard<T>(work: () => T): T {
    try {
      return work();
    } catch (error) {
      this.restore();
      throw error;
    }
  }

  restore(): void {
    for (const [module, counters] of this.#counters) {
      const state = module.ownState?.();
      if (!state || JSON.stringify(state.counters) === counters) continue;
      // Only `loadOwnState` sets counters. It gets blank tensors, as nothing can be read back here.
      const blanks = Object.entries(state.tensors).map(
        ([name, { dtype, shape, byteLength }]): [string, HostTensor] => [
          name,
          { dtype, shape, bytes: new Uint8Array(byteLength) },
        ],
      );
      module.loadOwnState?.({
        tensors: Object.fromEntries(blanks),
        counters: JSON.parse(counters) as object,
      });
    }
    this.#replace((_, copy) => copy);
  }

  /**
   * On the device, puts the tensors back unless the one element of `accepted` is set. A value that
   * is no longer finite goes back in any case. Counters stay.
   */
  restoreUnless(accepted: Tensor): void {
    const condition = lazy(accepted.reshape([]));
    this.#replace((live, copy) => live.mul(0).equal(0).mul(condition).select(live, copy));
  }

  #replace(valueOf: (live: Expression, copy: Expression) => Expression): void {
    // A module may have put new tensors in the place of its old ones.
    const now = new Map([...this.#counters.keys()].map((each) => [each, each.ownState?.()]));
    const parts = this.#parts.flatMap(({ module, name, copy }) => {
      const tensor = now.get(module)?.tensors[name];
      return tensor?.byteLength === copy.byteLength ? [{ live: flat(tensor), copy }] : [];
    });
    for (const kernel of inKernels(parts))
      computeAll(kernel.map(({ live, copy }) => [valueOf(lazy(live), lazy(copy)), live]));
  }
}
