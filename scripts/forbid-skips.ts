import { readFileSync } from 'node:fs';
import type { Reporter, TestModule } from 'vitest/node';

/** Outside data is the one thing that CI cannot install, so without it those tests may skip. */
function maySkip({ moduleId }: TestModule): boolean {
  return (
    !process.env.LOWBIT_TEST_DATA &&
    /LOWBIT_TEST_DATA|testData/.test(readFileSync(moduleId, 'utf8'))
  );
}

/** Fails a run in which a test was skipped, such as a backend's for want of a tool. */
export const forbidSkips: Reporter = {
  onTestRunEnd(modules) {
    const skipped = modules
      .filter((module) => !maySkip(module))
      .flatMap((module) => [...module.children.allTests('skipped')]);
    for (const test of skipped)
      console.error(`Must not be skipped: ${test.module.relativeModuleId} > ${test.fullName}`);
    if (skipped.length > 0) process.exitCode = 1;
  },
};
