export { loadModel, loadTokenizer } from '@lowbit/models/browser';
export * from './models-shared.ts';
