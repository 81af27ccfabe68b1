import { errorMetrics, type Tensor } from '@lowbit/core';
import { openDevice } from '../../select/src/index.ts';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import * as nn from '../src/index.ts';

const device = await testDevice();
const labelsOf = (values: number[]) => device.tensor(values, [values.length], 'i32');

async function expectClose(actual: Tensor | undefined, expected: Tensor | undefined) {
  const [ours, theirs] = await Promise.all(
    [actual, expected].map((each) => (each as Tensor).read()),
  );
  expect(errorMetrics(ours, theirs).relativeL1).toBeLessThan(1e-5);
}

it.each([1, 3, 7, undefined])(
  'equals a Linear and crossEntropy, in chunks of %s',
  async (chunkRows) => {
    const init = new nn.Initializer(device);
    const [x, head] = [init.normal([7, 5], 30), new nn.Linear(init, 5, 11)];
    head.bias?.value.write([3, 2, 1, 0, -1, -2, -3, 0, 1, 2, 3]);
    const labels = labelsOf([10, -1, 0, -100, -1, -1, 4]);
    const [fused, plain] = [
      () => nn.linearCrossEntropy(x, head.weight, labels, { bias: head.bias, chunkRows }),
      () => nn.crossEntropy(head.forward(x), labels),
    ].map((loss) => nn.backward(device, () => nn.mul(loss(), 3)));
    await expectClose(fused.loss, plain.loss);
    for (const parameter of [x, ...head.parameters().values()])
      await expectClose(fused.gradients.get(parameter), plain.gradients.get(parameter));
  },
);

it('sums the gradient of large weights in slabs', async () => {
  const init = new nn.Initializer(device);
  const [x, weight] = [init.normal([3, 4099], 1), init.constant([1030, 4099], 0)];
  const labels = labelsOf([1029, 0, 600]);
  const [chunked, whole] = [1, 3].map((chunkRows) =>
    nn.backward(device, () => nn.linearCrossEntropy(x, weight, labels, { chunkRows })),
  );
  await expectClose(chunked.gradients.get(weight), whole.gradients.get(weight));
});

it('is 0 with no label, and NaN with one that is no class', async () => {
  const lossOf = async (labels: number[]) => {
    const { value } = nn.linearCrossEntropy(
      device.zeros([2, 2]),
      device.zeros([3, 2]),
      labelsOf(labels),
    );
    return (await value.read())[0];
  };
  expect([await lossOf([-1, -1]), await lossOf([0, 3])]).toEqual([0, NaN]);
});

it('microbatches with unequal counts and a second term give the joined step', async () => {
  const stepped = async (...batches: number[][][]) => {
    const table = new nn.Embedding(new nn.Initializer(device), 6, 4);
    const trainer = new nn.Trainer(table, 'sgdm-f32', { lr: 1 });
    const passes = batches.map(([ids, labels]) => () => {
      const x = table.forward(labelsOf(ids));
      const loss = nn.linearCrossEntropy(x, table.weight, labelsOf(labels), { chunkRows: 2 });
      return nn.add(loss, nn.mean(nn.mul(x, x)));
    });
    await trainer.step(...passes);
    return table.weight.value;
  };
  await expectClose(
    await stepped(
      [
        [0, 1, 2],
        [1, -1, -1],
      ],
      [
        [3, 4, 5],
        [4, 5, 0],
      ],
    ),
    await stepped([
      [0, 1, 2, 3, 4, 5],
      [1, -1, -1, 4, 5, 0],
    ]),
  );
});

it('never holds all logits', async () => {
  const own = await openDevice('wasm', { threads: 1 });
  const init = new nn.Initializer(own);
  const [rows, classes] = [256, 512];
  const [x, weight] = [init.normal([rows, 4], 1), init.normal([classes, 4], 1)];
  const labels = own.zeros([rows], 'i32');
  nn.backward(own, () => nn.linearCrossEntropy(x, weight, labels, { chunkRows: 16 }));
  const { peakBytes } = own.memory();
  await own.close();
  expect(peakBytes).toBeLessThan((4 * rows * classes) / 4);
});

it('refuses shapes that do not fit', () => {
  const [x, weight, labels] = [device.zeros([2, 3]), device.zeros([4, 3]), labelsOf([0, 1])];
  expect(() => nn.linearCrossEntropy(x, device.zeros([3, 4]), labels)).toThrow('[classes, width]');
  expect(() => nn.linearCrossEntropy(x, weight, labels, { bias: x })).toThrow('bias must be [4]');
  expect(() => nn.linearCrossEntropy(x, weight, labelsOf([0]))).toThrow('one label for each row');
});
