import type { Backend } from '@lowbit/core';
import { openDriver } from './open.ts';

/** WGSL kernels, in browsers and, through the optional `webgpu` package, in Node. */
export const webgpu: Backend = { name: 'webgpu', open: () => openDriver() };
