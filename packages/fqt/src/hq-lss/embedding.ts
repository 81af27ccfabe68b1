// HQ + LSS gives embeddings LSQ alone: there is no product to rotate, or to sample.
import { compute, type Device, dispose, type HostTensor, lazy, type Tensor } from '@lowbit/core';
import { type LayerStateDict, loadLayerState, stateDictOf } from '../layer-state.ts';
import { learnedState } from '../learned.ts';
import type { LayerState } from '../recipe.ts';
import { Lsq, type LsqOptions } from './lsq.ts';

/** Rounds the rows that are looked up in a table to 4 bits, with one learned step for the table. */
export class EmbeddingQuantizer {
  /** How many training passes have run. */
  step = 0;
  /** Scales the rate at which the step is learned. */
  rateFactor = 1;
  readonly state: LayerState;
  readonly #lsq: Lsq;

  constructor(device: Device, options: LsqOptions = {}) {
    this.#lsq = new Lsq(options);
    this.state = { tensors: device.keep(learnedState(device, 'step', [1, 1, 1])), values: {} };
  }

  /** Gives the rounded rows, and a `backward` that reads `saved`. All belong to the current scope. */
  forward(rows: Tensor, { training = true } = {}) {
    const context = { state: this.state, step: this.step, rateFactor: this.rateFactor, training };
    const saved = this.#lsq.quantize(rows.reshape([1, 1, rows.length]), 'step', context);
    if (training) this.step++;
    return {
      y: compute(lazy(saved.codes).mul(saved.grid.step)).reshape(rows.shape),
      saved,
      // The gradient is masked in place, and others may still read `dy`.
      backward: (dy: Tensor) =>
        this.#lsq.backward(compute(lazy(dy).mul(1)), saved, 'step', context).reshape(rows.shape),
    };
  }

  stateDict(): LayerStateDict {
    return stateDictOf('lsq', 0, this.step, this.state);
  }

  loadStateDict(saved: LayerStateDict<HostTensor>): void {
    loadLayerState(saved, this.stateDict(), this.state);
    this.step = saved.counters.step;
  }

  dispose(): void {
    dispose(this.state);
  }
}
