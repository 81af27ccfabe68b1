import { BaseSequencer, type TestSpecification } from 'vitest/node';

/** These compile Rust or C++, or emulate, for many minutes. One that starts last leaves cores idle. */
const longest = /(levels|bundle|conformance|engines|install|targets|citations)\.slow\.test\.ts$/;

/** Starts the longest suites first, and keeps Vitest's order otherwise. */
export class LongestFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    const rank = ({ moduleId }: TestSpecification) => (longest.test(moduleId) ? 0 : 1);
    return (await super.sort(files)).sort((a, b) => rank(a) - rank(b));
  }
}
