import { expect, test } from 'vitest';
import { cpuQuota } from '../src/machine.ts';

const base = '/sys/fs/cgroup';

test.each<[string, Record<string, string>, number]>([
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
