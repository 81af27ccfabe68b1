import { describe, expect, test } from 'vitest';
import { conformInChild } from '../../cpu-kernels/test/support.ts';
import { levels } from './built-levels.ts';

describe.skipIf(levels.length === 0)('the built addon (npm run build:native)', () => {
  test.each(levels)('%s conforms, with the same bits on one thread and on three', async (level) => {
    const env = { LOWBIT_NATIVE_LEVEL: level };
    expect(await conformInChild({ backend: 'native', name: `whole-${level}`, env })).toBe(level);
  });
});
