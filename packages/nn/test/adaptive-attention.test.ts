import { normalValues } from '@lowbit/core';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import { Attention, chooseAttentionMethods, Initializer, Module, mul } from '../src/index.ts';

const device = await testDevice();
const init = new Initializer(device);
const [tokens, width] = [1024, 4];
const tensorOf = (valueAt) =>
  device.tensor(
    Float32Array.from({ length: tokens * width }, (_, i) =>
      valueAt(Math.floor(i / width), i % width),
    ),
    [1, tokens, width],
  );

/** Its input is the queries. With ones, the second layer's first key dwarfs a long tail. */
class TwoLayers extends Module {
  even = new Attention(init, width);
  peaked = new Attention(init, width);
  #keys = tensorOf((token) => (token === 0 ? 3.2 : 0));
  #values = tensorOf((token, channel) => Number((token === 0) === (channel === 0)));
  #noise = device.tensor(
    normalValues(tokens * width, { seed: 1 }).map((x) => x / 8),
    [1, tokens, width],
  );

  forward(q) {
    return mul(
      this.even.forward(q, this.#noise, this.#values),
      this.peaked.forward(q, this.#keys, this.#values),
    );
  }
}

it('gives sage-b to a layer on which any sample loses its tail', async () => {
  const [flat, ones] = [tensorOf(() => 0), tensorOf(() => 1)];
  const model = new TwoLayers();
  expect(await chooseAttentionMethods(model, [flat])).toEqual(['sage-vb', 'sage-vb']);
  expect(await chooseAttentionMethods(model, [flat, ones])).toEqual(['sage-vb', 'sage-b']);
  expect([model.peaked.method, model.peaked.observer]).toEqual(['sage-b', undefined]);
});
