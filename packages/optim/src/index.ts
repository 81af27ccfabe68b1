export type { ParameterGroup } from './groups.ts';
export {
  optimizerDefaults,
  type OptimizerName,
  optimizerNames,
  storeWeights,
  traitsOf,
} from './methods/index.ts';
export { integerWeights } from './methods/ternary/integer-weights.ts';
export { zerothOrderGradients } from './methods/ternary/ternarizers.ts';
export { createOptimizer, type Gradients, type Optimizer } from './optimizer.ts';
export { type Counters, readStateDict, type StateDict } from './saved-state.ts';
export { cosineSchedule, linearSchedule } from './schedules.ts';
export { skipCountsName } from './skips.ts';
export type { OptimizerOptions, Settings } from './settings.ts';
export type { IntegerWeights, LinearWeights, SplitWeights } from '@lowbit/core';
export { mergeWeights, type Parameter, splitWeights, weightsOf } from './weights.ts';
export { type ArrayOptimizer, createArrayOptimizer } from './array-optimizer.ts';
export type { ArrayParameter } from './array-weights.ts';
export type { Codec } from './codecs/codec.ts';
export { codeMaps } from './codecs/maps.ts';
export { scalarCodec } from './codecs/scalar-codec.ts';
export { vectorCodec } from './codecs/vector-codec.ts';
export { measureUnderflow } from './methods/lpmm/analysis.ts';
export { angleError, normalizedError } from './methods/polar-2d/analysis.ts';
export { countChanges } from './methods/ternary/analysis.ts';
export { adaptedWeights, adapterGradients, ternaryAdapter } from './methods/ternary/adapter.ts';
