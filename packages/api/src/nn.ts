export { loadCheckpoint, saveCheckpoint } from '@lowbit/nn/checkpoint-file';
export * from './nn-browser.ts';
