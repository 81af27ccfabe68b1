export { exact } from './exact.ts';
export { QuantizedLinear, type QuantizedLinearOptions } from './quantized-linear.ts';
export type { Gradients, Recipe, StepContext } from './recipe.ts';
export { psq, ptq, qat, type StatQuantOptions } from './statquant.ts';
