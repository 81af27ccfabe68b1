// For a config file that adds workloads and backends to the harness.
export * from '@lowbit/benchmarks';
