import { expect, it } from 'vitest';
import { memoryLimitBytes } from '../src/machine-limits.ts';

const reading = (files) => (path) => files[path] ?? '';

it('finds a memory limit on a parent group, in both versions of cgroups', () => {
  const unified = {
    '/proc/self/cgroup': '0::/slurm/job_7/step_0\n',
    '/sys/fs/cgroup/slurm/job_7/memory.max': '1048576\n',
    '/sys/fs/cgroup/slurm/job_7/step_0/memory.max': 'max\n',
  };
  const first = {
    '/proc/self/cgroup': '5:cpu,cpuacct:/other\n4:memory:/job/task\n',
    '/sys/fs/cgroup/memory/job/memory.limit_in_bytes': '2097152\n',
    '/sys/fs/cgroup/memory/job/task/memory.limit_in_bytes': '9223372036854771712\n',
  };
  expect([unified, first].map((files) => memoryLimitBytes(reading(files)))).toEqual([
    2 ** 20,
    2 ** 21,
  ]);
  expect(memoryLimitBytes(reading({}))).toBeGreaterThan(2 ** 27);
});
