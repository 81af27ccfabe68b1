import { defaultExclude, defineConfig } from 'vitest/config';
import { forbidSkips } from './scripts/forbid-skips.ts';
import { LongestFirst } from './scripts/longest-first.ts';

const slowSuites = '**/test/**/*.slow.test.ts';

/** The limit only ends a hang. Without `css`, vitest empties the report's style sheet. */
const settings = (limitMs: number) => ({ css: true, testTimeout: limitMs, hookTimeout: limitMs });

export default defineConfig({
  test: {
    // The default leaves one core idle, which is half of a small CI machine.
    maxWorkers: '100%',
    sequence: { sequencer: LongestFirst },
    reporters: ['default', ...(process.env.LOWBIT_FORBID_SKIPS ? [forbidSkips] : [])],
    projects: [
      {
        test: {
          ...settings(240_000),
          name: 'quick',
          include: ['**/test/**/*.test.ts'],
          exclude: [...defaultExclude, slowSuites],
        },
      },
      // Browsers, emulators, sanitizers and installs. They need the tools that .ci/run sets up.
      { test: { ...settings(1_200_000), name: 'slow', include: [slowSuites] } },
    ],
  },
});
