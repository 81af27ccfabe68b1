// For a config file that adds workloads and backends to the harness.
export {
  compare,
  type Comparison,
  type Config,
  defineConfig,
  defineWorkload,
  floatsOf,
  onReference,
  param,
  type PreparedCase,
  type Problem,
  type Trial,
  uploadF32,
  type Verdict,
  type Workload,
} from '@lowbit/benchmarks';
