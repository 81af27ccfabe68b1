import type { Backend } from '@lowbit/core';

/** A built-in backend, or `auto`. Editors complete these names, and any string compiles. */
export type BackendName =
  'auto' | keyof typeof portableBackends | 'native' | 'cuda' | (string & {});

/** A backend's code is loaded only when it is opened. */
export function lazyBackend(name: string, load: () => Promise<Backend>): Backend {
  return { name, open: async (options) => (await load()).open(options) };
}

/** The backends that run in browsers as well as in Node. */
export const portableBackends = {
  reference: lazyBackend('reference', async () => (await import('@lowbit/reference')).reference),
  wasm: lazyBackend('wasm', async () => (await import('@lowbit/wasm')).wasm),
  webgpu: lazyBackend('webgpu', async () => (await import('@lowbit/webgpu')).webgpu),
};
