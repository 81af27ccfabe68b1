export { openDevice, selectBackend } from '@lowbit/select/browser';
export * from './shared.ts';
