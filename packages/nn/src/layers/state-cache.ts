import {
  assign,
  badInput,
  checkInteger,
  type Device,
  dispose,
  maxElements,
  type Tensor,
} from '@lowbit/core';
import type { BlockState } from '@lowbit/sequence';
import type { CacheOptions } from './attention-layer.ts';

/** What a `Mamba2Block` keeps between calls. Its size does not depend on the tokens. */
export class StateCache implements BlockState {
  readonly window: Tensor;
  readonly state: Tensor;
  /** The tokens that it has seen. */
  length = 0;
  readonly #capacity: number;

  /** `shapes` are those of one sequence. */
  constructor(
    device: Device,
    { batch = 1, capacity }: CacheOptions,
    shapes: Record<keyof BlockState, readonly number[]>,
  ) {
    checkInteger('batch', batch, 1, maxElements);
    checkInteger('capacity', capacity, 1, Number.MAX_SAFE_INTEGER);
    this.#capacity = capacity;
    [this.window, this.state] = device.keep(
      device.scope(() => [shapes.window, shapes.state].map((own) => device.zeros([batch, ...own]))),
    );
  }

  get bytes(): number {
    return this.window.byteLength + this.state.byteLength;
  }

  /** Refuses an input that cannot continue it. */
  checkRoom([batch, tokens]: readonly number[]): void {
    if (batch !== this.state.shape[0])
      throw badInput(`the cache is for a batch of ${this.state.shape[0]}, not ${batch}`);
    if (this.length + tokens > this.#capacity)
      throw badInput(
        `the cache has seen ${this.length} of its ${this.#capacity} tokens, and has no room for ${tokens} more`,
      );
  }

  advance(tokens = 1): void {
    this.length += tokens;
  }

  /** Earlier states are gone, so it can only stay as it is or start again. */
  truncate(length: number): void {
    if (length === this.length) return;
    if (length > 0)
      throw badInput(
        `a Mamba2Block's state cannot go back to ${length} tokens: truncate to 0, and run them again`,
      );
    for (const tensor of [this.window, this.state]) assign(tensor, 0);
    this.length = 0;
  }

  dispose(): void {
    dispose(this.window, this.state);
  }
}
