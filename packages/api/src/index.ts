// Devices, tensors, quantizers, matrix products and expressions.
export {
  type BackendName,
  type DeviceOptions,
  openDevice,
  selectBackend,
  type Selection,
  type SelectOptions,
} from '@lowbit/select';
export * from './shared.ts';
