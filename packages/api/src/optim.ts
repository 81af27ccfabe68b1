export {
  createOptimizer,
  mergeWeights,
  type Optimizer,
  type OptimizerName,
  type Parameter,
  type SplitWeights,
  splitWeights,
} from '@lowbit/optim';
