export * from './arguments.ts';
export type { BiasOffer } from './bias-offer.ts';
export type { MemoryUsage } from './buffer-pool.ts';
export * from './code-tables.ts';
export { runDecomposition, tracingDriver } from './decomposition.ts';
export * from './device.ts';
export * from './driver.ts';
export * from './dtype.ts';
export * from './errors.ts';
export * from './half.ts';
export * from './host.ts';
export { isRecord } from './is-record.ts';
export type { Operands } from './kernel.ts';
export * from './matmul.ts';
export * from './metrics.ts';
export * from './ops/index.ts';
export * from './options.ts';
export * from './quantized.ts';
export * from './quantizing-products.ts';
export * from './random.ts';
export { checkTensor, checkTensorType, dispose, storedBytes, Tensor, tensorsIn } from './tensor.ts';
export type { FloatTensor, IntTensor, TensorLike, TensorOf } from './tensor-types.ts';
export * from './along-axis.ts';
export { type Expression, lazy, uniform, type Value } from './expression/expression.ts';
export * from './expression/run.ts';
export * from './polar-codebooks.ts';
export * from './rearrange.ts';
export { Replay } from './replay.ts';
export { axisOf, sameShape } from './shape.ts';
export * from './stored-weights.ts';
export {
  checkWeightsLayout,
  type IntegerWeights,
  type LinearWeights,
  type SplitWeights,
  type TensorLayout,
  type WeightKind,
  type Weights,
  type WeightsLayout,
} from './weight-kinds.ts';
