import { type Backend, LowbitError } from '@lowbit/core';

/** The kernels as machine code, at the best instruction set of this CPU. For Node only. */
export const native: Backend = {
  name: 'native',

  async open(options) {
    if (!globalThis.process?.versions?.node) {
      throw new LowbitError('unavailable', 'the native backend runs only in Node: use wasm');
    }
    return (await import('./open.ts')).openNative(options);
  },
};

/**
 * Compiles the addon with cargo, whose progress goes to standard error, and gives the path of the
 * result. Rejects with an `unavailable` error if there is no Rust or the build fails.
 */
export async function buildNative(): Promise<string> {
  return (await import('./build.ts')).buildAddon();
}
