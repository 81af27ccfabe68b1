// Trains a perceptron from scratch on Fashion-MNIST, as `lowbit train mlp` does.
import type { Params } from '@lowbit/core/params';
import { type RunResult, runTraining } from '@lowbit/tasks/train/run';
import { defineExperiment } from '../experiment.ts';

const arm = defineExperiment<{ optimizer: string; steps: number; set: Params }>({
  name: 'ternary',
  columns: {
    accuracy: { title: 'Test accuracy, %', digits: 1 },
    weightBytes: { title: 'Weights, bytes per parameter', digits: 2 },
    stateBytes: { title: 'State, bytes per parameter', digits: 2 },
  },
  async run(request, { device, seed, data }) {
    const options = { ...request, task: 'mlp', data: data('fashion-mnist'), seed, validations: 1 };
    const result = (await runTraining(device, options)) as RunResult;
    return {
      accuracy: 100 * (result.valAccuracy ?? NaN),
      weightBytes: result.weightBytes / result.parameters,
      stateBytes: result.stateBytes / result.parameters,
    };
  },
});

export const perceptron = (name: string, optimizer: string, set: Params = {}) =>
  arm(name, { optimizer, steps: 500, set: { batch: 256, ...set } }, [0, 1, 2]);
