import { expect, it } from 'vitest';
import { cpuQuota, memoryLimitBytes } from '../src/machine-limits.ts';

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

const base = '/sys/fs/cgroup';

it.each<[string, Record<string, string>, number]>([
  ['no control groups', {}, Infinity],
  ['no limit', { '/proc/self/cgroup': '0::/\n', [`${base}/cpu.max`]: 'max 100000\n' }, Infinity],
  ['a container', { '/proc/self/cgroup': '0::/\n', [`${base}/cpu.max`]: '250000 100000\n' }, 2.5],
  [
    'a tighter limit on a parent',
    {
      '/proc/self/cgroup': '0::/jobs/7\n',
      [`${base}/jobs/cpu.max`]: '200000 100000\n',
      [`${base}/jobs/7/cpu.max`]: '800000 100000\n',
    },
    2,
  ],
  [
    'version 1, with the group mounted as the root',
    {
      '/proc/self/cgroup': '5:memory:/docker/ab\n4:cpu,cpuacct:/docker/ab\n',
      [`${base}/cpu/cpu.cfs_quota_us`]: '300000\n',
      [`${base}/cpu/cpu.cfs_period_us`]: '100000\n',
    },
    3,
  ],
  [
    'version 1 with no limit',
    {
      '/proc/self/cgroup': '4:cpu,cpuacct:/\n',
      [`${base}/cpu/cpu.cfs_quota_us`]: '-1\n',
      [`${base}/cpu/cpu.cfs_period_us`]: '100000\n',
    },
    Infinity,
  ],
])('the CPU quota with %s', (_, files, cpus) => {
  expect(cpuQuota((path) => files[path] ?? '')).toBe(cpus);
});
