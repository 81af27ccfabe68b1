// `lowbit/bench`: what a config file needs to add workloads and backends.
import type { Backend } from '@lowbit/core';
import type { PreparedCase, Workload } from './workload.ts';

export { compare, type Comparison } from './checks/compare.ts';
export { onReference } from './checks/on-reference.ts';
export { param } from './params.ts';
export { floatsOf, uploadF32 } from './tensors.ts';
export {
  defineWorkload,
  type PreparedCase,
  type Problem,
  type Verdict,
  type Workload,
} from './workload.ts';

/** @deprecated Use `PreparedCase`. */
export type Trial = PreparedCase;

/** What a config file adds to the harness. */
export interface Config {
  workloads?: readonly Workload[];
  backends?: readonly Backend[];
  /** Workloads that need no device, by `family/method`. A promise is awaited, and a throw fails the row. */
  functions?: Readonly<Record<string, () => unknown>>;
}

/** Types the default export of `lowbit.config.ts`. */
export function defineConfig(config: Config): Config {
  return config;
}
