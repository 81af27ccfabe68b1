export { type DeviceOptions, openDevice } from '@lowbit/select';
export * from './shared.ts';
