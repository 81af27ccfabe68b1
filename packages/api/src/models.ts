// Pretrained models: loading, saving, evaluating and generating.
export { loadModel, loadTokenizer, saveAdapter, saveModel } from '@lowbit/models';
export * from './models-shared.ts';
