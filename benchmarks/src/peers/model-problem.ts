// A `model/` case, spelled out for a peer that builds the same model by itself.
import type { Params } from '../params.ts';
import { f32Tensor, mapValues } from '../tensors.ts';
import type { Inputs, Problem } from '../workload.ts';
import { sampleLength, type Settings } from '../workloads/model/common.ts';
import { constants, presets } from '../workloads/model/presets.ts';
import { labelsOf, sampledNames, stepOptions } from '../workloads/model/train-step.ts';

export function modelProblem(given: Problem): { tensors: Inputs; settings: object } {
  const problem = given as Problem<Params & Settings>;
  const { params } = problem;
  const { ids, labels, checked } = labelsOf(problem);
  return {
    tensors: mapValues({ ids, labels, checked }, (values) =>
      f32Tensor(values, [params.batch, params.context]),
    ),
    settings: {
      ...{ ...params, ...presets[params.model], ...constants, ...stepOptions },
      sampleLength,
      sampled: sampledNames(params),
    },
  };
}
