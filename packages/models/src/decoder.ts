import { Replay, type Tensor } from '@lowbit/core';
import { attachKvCache, type ModelCache } from '@lowbit/nn';
import type { LanguageModel } from './model.ts';

/** Gives a model a cache, and takes one token at a time. The model may not change meanwhile. */
export class Decoder {
  /** `predictNext` takes a prompt into it. */
  readonly cache: ModelCache;
  readonly #ids: Tensor;
  readonly #replay: Replay<Tensor>;
  readonly #limit: number;

  constructor(
    private readonly model: LanguageModel,
    { batch = 1, capacity }: { batch?: number; capacity: number },
  ) {
    const { device } = model;
    this.#limit = Math.min(capacity, model.context);
    this.#ids = device.keep(device.empty([batch, 1], 'i32'));
    try {
      this.cache = attachKvCache(model, { batch, capacity });
    } catch (error) {
      this.#ids.dispose();
      throw error;
    }
    this.#replay = new Replay(
      device,
      () => model.predictNext(this.#ids),
      () => this.cache.advance(),
    );
  }

  /** The logits `[batch, vocabulary]` after one more id of each sequence. They last until the next call. */
  next(ids: ArrayLike<number>): Tensor {
    const position = this.cache.length;
    return this.model.device.scope(() => {
      this.#ids.write(ids);
      // Past the limit, the model itself says what is full.
      if (position >= this.#limit) return this.model.predictNext(this.#ids);
      return this.#replay.run(position);
    });
  }

  dispose(): void {
    this.#replay.dispose();
    this.#ids.dispose();
    this.cache.dispose();
  }
}
