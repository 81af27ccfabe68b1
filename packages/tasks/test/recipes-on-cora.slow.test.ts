// A smoke test of the lowest-bit recipes: a perceptron on Cora's smoothed features.
import { gather, uniformValues } from '@lowbit/core';
import { hqLss, oneBit, type Recipe } from '@lowbit/fqt';
import { readGraph } from '@lowbit/io/graph-files';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { testDevice } from '../../select/test/test-device.ts';
import {
  crossEntropy,
  Initializer,
  Linear,
  quantizeLayers,
  relu,
  Sequential,
  Trainer,
} from '@lowbit/nn';
import { ClassifierMetrics } from '../src/metrics.ts';

const device = await testDevice();
const folder = process.env.LOWBIT_TEST_DATA;

/** The features times the normalized adjacency with self-loops, twice. */
async function loadCora() {
  const { nodes, sources, targets, features, labels, splits } = await readGraph(
    join(folder ?? '', 'data/cora'),
  );
  const neighbours = Array.from({ length: nodes }, (_, node) => new Set([node]));
  sources.forEach((source, edge) => {
    neighbours[source].add(targets[edge]);
    neighbours[targets[edge]].add(source);
  });
  const cols = features?.cols ?? 0;
  const smoothed = (values: ArrayLike<number>) => {
    const result = new Float32Array(values.length);
    for (const [node, others] of neighbours.entries()) {
      for (const other of others) {
        const weight = (others.size * neighbours[other].size) ** -0.5;
        for (let col = 0; col < cols; col++)
          result[node * cols + col] += weight * values[other * cols + col];
      }
    }
    return result;
  };
  const held = new Set([...splits.val, ...splits.test]);
  return {
    x: device.tensor(smoothed(smoothed(features?.values ?? [])), [nodes, cols]),
    labels,
    training: [...labels.keys()].filter((node) => !held.has(node)),
    test: splits.test,
  };
}

/** In percent, over five seeds. */
async function accuracyOf(
  { x, labels, training, test }: Awaited<ReturnType<typeof loadCora>>,
  recipe: Recipe | 'f32',
) {
  const rowsOf = (nodes: Int32Array) => gather(x, device.tensor(nodes, [nodes.length], 'i32'));
  const labelsOf = (nodes: Int32Array) => nodes.map((node) => labels[node]);
  let total = 0;
  for (let seed = 0; seed < 5; seed++) {
    const init = new Initializer(device, { seed });
    const linear = (inputs: number, outputs: number) =>
      new Linear(init, inputs, outputs, { bias: false });
    const model = quantizeLayers(
      new Sequential(linear(x.shape[1], 64), linear(64, 64), relu, linear(64, 7)),
      recipe,
    );
    const trainer = new Trainer(model, 'adamw-f32', { lr: 0.01, weightDecay: 0 });
    for (let step = 0; step < 200; step++) {
      const nodes = Int32Array.from(
        uniformValues(128, { seed, step }),
        (u) => training[Math.floor(u * training.length)],
      );
      await trainer.step(() =>
        crossEntropy(model.forward(rowsOf(nodes)), device.tensor(labelsOf(nodes), [128], 'i32')),
      );
    }
    const metrics = new ClassifierMetrics();
    await metrics.add(
      device.scope(() => model.predict(rowsOf(test))),
      labelsOf(test),
    );
    total += 20 * (metrics.result.valAccuracy ?? NaN);
  }
  return total;
}

it.skipIf(!folder)(
  'trains within two points of the float baselines',
  { timeout: 300_000 },
  async () => {
    const cora = await loadCora();
    const float = await accuracyOf(cora, 'f32');
    expect(float).toBeGreaterThan(80);
    expect(await accuracyOf(cora, hqLss({ coldSteps: 200 }))).toBeGreaterThan(float - 2);
    const binary = (gradient: 'float' | 'sampled' | 'topk') =>
      accuracyOf(cora, oneBit({ gradient, scale: 1 / 8, scaleRate: 0 }));
    const floatGradients = await binary('float');
    for (const gradient of ['sampled', 'topk'] as const)
      expect(await binary(gradient)).toBeGreaterThan(floatGradients - 2);
  },
);
