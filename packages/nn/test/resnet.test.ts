import { errorMetrics, type Tensor } from '@lowbit/core';
import { readSafetensors } from '@lowbit/io/tensor-file';
import { fileURLToPath } from 'node:url';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as nn from '../src/index.ts';

const device = await testDevice();
const init = new nn.Initializer(device);
const path = fileURLToPath(new URL('fixtures/resnet.safetensors', import.meta.url));
const { tensors } = await readSafetensors(path);
const norms = {
  batch: undefined,
  l1: (channels: number) => new nn.L1BatchNorm(init, channels, { quantized: false }),
};

it.each(['batch', 'l1'] as const)(
  "has PyTorch's loss and gradients with %s norms",
  async (kind) => {
    const shape = { channels: 3, classes: 3, depth: 8, width: 2, stride: 2 };
    const model = nn.resnet(init, { ...shape, norm: norms[kind] });
    model.loadStateDict({ tensors }, { strict: false });
    const [images, labels] = [
      device.upload(tensors.images),
      device.tensor([0, 2, 1, 2], [4], 'i32'),
    ];
    const { loss, gradients } = nn.backward(device, () =>
      nn.crossEntropy(model.forward(images), labels),
    );
    const results = [...model.parameters()].map(
      ([name, parameter]) => [name, gradients.get(parameter) as Tensor] as const,
    );
    expect(results).toHaveLength(23);
    for (const [name, actual] of [['loss', loss] as const, ...results]) {
      const expected = await device.upload(tensors[`${kind}.${name}`]).read();
      expect(errorMetrics(await actual.read(), expected).relativeL2, name).toBeLessThan(1e-4);
    }
  },
);

it('ResNet-20 has the published size', () => {
  const model = nn.resnet(init, { channels: 3, classes: 10, depth: 20, width: 16, stride: 1 });
  expect(model.parameterCount).toBe(269_722);
  model.predict(device.zeros([1, 32, 32, 3]));
  const inner = nn.productLayersOf(model).slice(1, -1);
  // The 40.11 million of the AMPA paper.
  expect(inner.reduce((sum, [, { multiplyAdds }]) => sum + multiplyAdds, 0)).toBe(40_108_032);
});
