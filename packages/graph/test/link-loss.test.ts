import { Device, normalValues } from '@lowbit/core';
import { Initializer, Linear, Trainer } from '@lowbit/nn';
import { reference } from '@lowbit/reference';
import { expect, it } from 'vitest';
import { buildGraph, DeviceGraph, linkLoss } from '../src/index.ts';

it('gives the step of the joined batch from microbatches with unlike counts of edges', async () => {
  const device = await Device.open(reference);
  const x = device.tensor(normalValues(24, { seed: 1 }), [6, 4]);
  const pairs = (edges) =>
    new DeviceGraph(
      device,
      buildGraph(
        {
          nodes: 6,
          sources: Int32Array.from(edges, ([from]) => from),
          targets: Int32Array.from(edges, ([, to]) => to),
        },
        { selfLoops: false },
      ),
    );
  async function weightsAfter(...batches) {
    const model = new Linear(new Initializer(device), 4, 3);
    const trainer = new Trainer(model, 'sgdm-f32', { lr: 0.5 });
    const graphs = batches.map((sides) => sides.map(pairs));
    await trainer.step(
      ...graphs.map(
        ([present, absent]) =>
          () =>
            linkLoss(model.forward(x), present, absent),
      ),
    );
    return [...(await model.weight.value.read())];
  }
  const few = [
    [[0, 1]],
    [
      [0, 2],
      [3, 1],
      [4, 5],
    ],
  ];
  const many = [
    [
      [1, 2],
      [2, 3],
      [3, 4],
      [5, 0],
    ],
    [[1, 5]],
  ];
  const joined = await weightsAfter(few.map((side, index) => [...side, ...many[index]]));
  expect(await weightsAfter(few, many)).toEqual(joined.map((value) => expect.closeTo(value, 5)));
  await device.close();
});
