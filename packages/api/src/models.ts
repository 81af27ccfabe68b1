export { loadModel, loadTokenizer, saveAdapter, saveModel } from '@lowbit/models';
export * from './models-shared.ts';
