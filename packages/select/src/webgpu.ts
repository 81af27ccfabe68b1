// The WebGPU that the backend uses, for the layers that may not import a backend.
export { findGpu } from '@lowbit/webgpu/gpu';
