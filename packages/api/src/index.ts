export {
  type DeviceOptions,
  openDevice,
  selectBackend,
  type Selection,
  type SelectOptions,
} from '@lowbit/select';
export * from './shared.ts';
