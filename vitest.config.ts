import { defaultExclude, defineConfig } from 'vitest/config';
import { forbidSkips } from './scripts/forbid-skips.ts';

const slowSuites = '**/test/**/*.slow.test.ts';
const shared = { testTimeout: 120_000, hookTimeout: 120_000 };

export default defineConfig({
  test: {
    reporters: ['default', ...(process.env.LOWBIT_FORBID_SKIPS ? [forbidSkips] : [])],
    projects: [
      {
        test: {
          ...shared,
          name: 'quick',
          include: ['**/test/**/*.test.ts'],
          exclude: [...defaultExclude, slowSuites],
        },
      },
      // Browsers, emulators, sanitizers and installs. They need the tools that .ci/run sets up.
      { test: { name: 'slow', include: [slowSuites], testTimeout: 900_000, hookTimeout: 900_000 } },
    ],
  },
});
