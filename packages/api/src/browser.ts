export { type DeviceOptions, openDevice } from '@lowbit/select/browser';
export * from './shared.ts';
