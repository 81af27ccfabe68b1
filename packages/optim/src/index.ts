export { adamwDefaults, type AdamwSettings, type OptimizerName, optimizerNames } from './adamw.ts';
export { createOptimizer, type Optimizer, type Parameter } from './optimizer.ts';
export { mergeWeights, type SplitWeights, splitWeights } from './split-weights.ts';
