// `lowbit train` on the citation graphs Cora and CiteSeer.
import type { Params } from '@lowbit/core/params';
import type { NetworkKind } from '@lowbit/graph';
import type { NodeExperiment } from '@lowbit/tasks/classify-nodes';
import { defineExperiment, type RunContext } from '../experiment.ts';
import { trainAndKeep } from '../train.ts';

export const graphs = ['cora', 'citeseer'] as const;
export const seeds = [0, 1, 2, 3, 4];

type Run = { graph: (typeof graphs)[number]; task: NetworkKind; method?: string; set: Params };

const percent = (share = NaN) => Math.round(1e4 * share) / 100;

async function train({ graph, ...request }: Run, { device, seed, data }: RunContext) {
  const { result, experiment } = await trainAndKeep(device, {
    ...request,
    seed,
    data: data(graph),
  });
  return { result, experiment: experiment as NodeExperiment };
}

/** The test accuracy of one run. */
export const training = defineExperiment<Run>({
  name: 'citations',
  columns: {
    accuracy: { title: 'Test accuracy, %', digits: 1 },
    parameters: { title: 'Parameters', digits: 0 },
  },
  async run(settings, context) {
    const { testAccuracy, parameters } = (await train(settings, context)).result;
    return { accuracy: percent(testAccuracy), parameters };
  },
});

/** One f32 model, tested under each quantizer as `--method topgq --set bits=… --set ranges=…` does. */
export const quantizing = defineExperiment<Run>({
  name: 'citations-ptq',
  columns: {
    f32: { title: 'f32, %', digits: 1 },
    topgq8: { title: 'TopGQ INT8', digits: 1 },
    plain8: { title: 'Plain INT8', digits: 1 },
    topgq4: { title: 'TopGQ INT4', digits: 1 },
    plain4: { title: 'Plain INT4', digits: 1 },
  },
  async run(settings, context) {
    const { result, experiment } = await train(settings, context);
    const metrics: Record<string, number> = { f32: percent(result.testAccuracy) };
    for (const [name, ranges] of [
      ['topgq', 'groups'],
      ['plain', 'tensor'],
    ] as const) {
      for (const bits of [8, 4] as const) {
        const { testAccuracy } = await experiment.testQuantized({ bits, ranges });
        metrics[name + bits] = percent(testAccuracy);
      }
    }
    return metrics;
  },
});
