import type { HostTensor } from '@lowbit/core';
import {
  checkSavedState,
  type EmbeddingQuantizer,
  type LayerStateDict,
  type QuantizedLayer,
} from '@lowbit/fqt';
import { Module, type ModuleState } from '../module.ts';

export type Quantizer = QuantizedLayer | EmbeddingQuantizer;

/** A layer that can hand its arithmetic to a quantizer, whose state it then owns and checkpoints. */
export abstract class Quantizable<Q extends Quantizer = Quantizer> extends Module {
  #quantized?: Q;

  /** Undefined while the layer computes in f32. */
  get quantized(): Q | undefined {
    return this.#quantized;
  }

  protected replaceQuantized(next: Q | undefined): void {
    this.#quantized?.dispose();
    this.#quantized = next;
  }

  override ownState(): ModuleState | undefined {
    return this.#quantized?.stateDict();
  }

  /** @internal */
  override checkOwnState(saved: ModuleState<HostTensor>): void {
    const own = this.#quantized?.stateDict();
    if (own) checkSavedState(saved as LayerStateDict<HostTensor>, own);
  }

  override loadOwnState(saved: ModuleState<HostTensor>): void {
    this.#quantized?.loadStateDict(saved as LayerStateDict<HostTensor>);
  }

  override dispose(): void {
    this.#quantized?.dispose();
    super.dispose();
  }
}
