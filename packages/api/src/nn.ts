// Layers, differentiable functions, the backward pass, `Trainer` and checkpoints.
export { loadCheckpoint, saveCheckpoint } from '@lowbit/nn/checkpoint-file';
export * from './nn-browser.ts';
