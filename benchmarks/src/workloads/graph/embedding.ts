// One training step of node embeddings: look up a batch, take the gradient, update with AdamW.
import { type Device, errorMetrics, storedBytes, uniformValues } from '@lowbit/core';
import { TtEmbedding } from '@lowbit/graph';
import { uploadIndices } from '@lowbit/graph/device-graph';
import { Embedding, Initializer, meanSquaredError, Trainer } from '@lowbit/nn';
import { compare } from '../../checks/compare.ts';
import { onReference } from '../../checks/on-reference.ts';
import { param } from '../../params.ts';
import { uploadF32 } from '../../tensors.ts';
import { defineWorkload, type Problem } from '../../workload.ts';

const params = {
  nodes: param.size(20_000),
  dim: param.size(128),
  batch: param.size(1024),
  rank: param.size(8),
};
type Sizes = Record<keyof typeof params, number>;

function prepare(device: Device, { params, inputs, seed }: Problem<Sizes>, factored: boolean) {
  const { nodes, dim, batch } = params;
  const init = new Initializer(device, { seed });
  const ids = Int32Array.from(uniformValues(batch, { seed }), (u) => Math.floor(u * nodes));
  const table = factored
    ? new TtEmbedding(init, { nodes, dim, rank: params.rank })
    : new Embedding(init, nodes, dim, { deviation: nodes ** -0.5 });
  const rows = () =>
    table.forward(table instanceof TtEmbedding ? table.digitsOf(ids) : uploadIndices(device, ids));
  const target = uploadF32(device, inputs.target);
  // With a large eps the step follows the gradient's size, not just its sign.
  const trainer = new Trainer(table, 'adamw-f32', { lr: 1e-3, eps: 1e-6 });
  const run = () => void trainer.step(() => meanSquaredError(rows(), target));
  return {
    run,
    outputs: () => device.scope(() => (run(), { rows: rows().value })),
    stateBytes: () =>
      trainer.optimizer.stateBytes +
      storedBytes([...table.parameters().values()].map(({ weights }) => weights)),
  };
}

function embeddingWorkload(name: string, summary: string, factored: boolean) {
  return defineWorkload<Sizes>({
    name: `graph/${name}`,
    summary,
    ...(factored && { baseline: 'graph/embedding-f32' }),
    arithmetic: 'f32',
    params,
    suites: { quick: [], full: [{}, ...(factored ? [{ nodes: 100_000_000 }] : [])], edge: [{}] },
    inputs: { target: ['batch', 'dim'] },
    outputs: { rows: ['batch', 'dim'] },
    cost: ({ batch, dim, rank }) => ({
      ops: factored ? 6 * batch * dim * rank : 0,
      bytesMoved: 4 * batch * dim,
    }),
    prepare: (device, problem) => prepare(device, problem, factored),
    async check({ rows: actual }, problem, slack) {
      const { rows: expected } = await onReference((device) =>
        prepare(device, problem, factored).outputs(),
      );
      return {
        wrong: compare({ label: 'rows', actual, expected, slack }),
        error: errorMetrics(actual, expected),
      };
    },
  });
}

export const embeddingWorkloads = [
  embeddingWorkload('embedding-f32', 'A training step of a whole table of node embeddings', false),
  embeddingWorkload('tt-embedding', 'The same with the table as a tensor train', true),
];
