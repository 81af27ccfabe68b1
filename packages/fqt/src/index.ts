export * from './by-name.ts';
export { coded, type Codes, decoded } from './codes.ts';
export { exact } from './exact.ts';
export * from './layer.ts';
export type { LayerStateDict } from './layer-state.ts';
export type { Factor, Products } from './products.ts';
export * from './recipe.ts';
export { psq, ptq, qat, type StatQuantOptions } from './statquant.ts';
