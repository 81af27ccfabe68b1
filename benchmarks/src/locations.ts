import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** The checkout or installed package. This file lies two folders below it, as source and when built. */
export const packageRoot = fileURLToPath(new URL('../..', import.meta.url));

export const workerPath = (root: string) => join(root, 'dist', 'lib', 'bench-worker.js');
