export { attention, type AttentionOptions } from './attention.ts';
export { type AttentionMethod, attentionMethods } from './methods.ts';
