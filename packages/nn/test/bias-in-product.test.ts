import { Device, linear, normalValues } from '@lowbit/core';
import { exact, int8, psq, type Recipe, recipeNamed } from '@lowbit/fqt';
import { reference } from '@lowbit/reference';
import { expect, it, onTestFinished } from 'vitest';
import { Initializer, Linear } from '../src/index.ts';

/** The reference, on which a product takes any bias that it is offered if `fuses`. */
async function open(fuses: boolean): Promise<Device> {
  const device = await Device.open(reference);
  if (fuses) device.fuses = () => true;
  onTestFinished(() => device.close());
  return device;
}

const random = (device: Device, shape: number[]) => {
  const length = shape.reduce((product, size) => product * size);
  return device.tensor(normalValues(length, { seed: length }), shape);
};

async function outputOf(fuses: boolean, recipe: Recipe | undefined, tokens: number) {
  const device = await open(fuses);
  const layer = new Linear(new Initializer(device, { seed: 1 }), 64, 5);
  layer.bias?.value.write([1, -2, 3, -4, 5]);
  layer.useRecipe(recipe);
  const y = await layer.predict(random(device, [2, tokens, 64])).read();
  return { y, fused: device.decomposedRuns.has('biased-product') };
}

const inner = exact();
/** Its `y` is no bare product, although it is made from a recipe whose `y` is. */
const twice: Recipe = {
  ...inner,
  forward(x, w, context) {
    const { y, saved } = inner.forward(x, w, context);
    return { y: linear(y, random(x.device, [5, 5])), saved };
  },
};

it.each([
  ['no recipe', undefined, 3, true],
  ['bf16', recipeNamed('bf16'), 3, true],
  ['psq', psq(), 3, true],
  ['int8', int8(), 3, true],
  ['int8 on single tokens', int8(), 1, false],
  ["a user's recipe", twice, 3, false],
])('a Linear with %s adds its bias once', async (_, recipe, tokens, fused) => {
  const plain = await outputOf(false, recipe, tokens);
  expect(plain.fused).toBe(false);
  expect(await outputOf(true, recipe, tokens)).toEqual({ y: plain.y, fused });
});

it('linear hands a bias of any float type to a product that takes it', async () => {
  const device = await open(true);
  const [x, w] = [device.tensor([[1, 2]]), device.tensor([3, 4, 5, 6], [2, 2])];
  expect([...(await linear(x, w, device.tensor([100, 200], [2], 'bf16')).read())]).toEqual([
    111, 217,
  ]);
  expect(device.decomposedRuns.get('biased-product')).toBe(1);
});
