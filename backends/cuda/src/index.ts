import type { Backend } from '@lowbit/core';
import { openDriver } from './open.ts';

export { buildCuda } from './build.ts';

/** The first NVIDIA GPU that the driver shows. */
export const cuda: Backend = { name: 'cuda', open: openDriver };
