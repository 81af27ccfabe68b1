import { LowbitError } from '@lowbit/core';

const builders = {
  native: async () => (await import('@lowbit/native')).buildNative(),
  cuda: async () => (await import('@lowbit/cuda')).buildCuda(),
};

/**
 * Builds one backend's addon, or every one whose compiler is here, and gives a line about each.
 * It fails if nothing could be built.
 */
export async function buildAddons(only?: keyof typeof builders): Promise<string[]> {
  const [built, skipped]: string[][] = [[], []];
  for (const [name, build] of Object.entries(builders)) {
    if (only && name !== only) continue;
    try {
      built.push(`${name}: built ${await build()}`);
    } catch (error) {
      if (!(error instanceof LowbitError && error.code === 'unavailable')) throw error;
      skipped.push(error.message);
    }
  }
  if (built.length === 0) throw new LowbitError('unavailable', skipped.join('; '));
  return [...built, ...skipped];
}
