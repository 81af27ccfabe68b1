// A probe's child process, with backends that misbehave in every way.
import { LowbitError } from '@lowbit/core';
import { reference } from '@lowbit/reference';
import { probe } from '../src/probe.ts';

const driver = await reference.open({});
const fake = (backend, gemm, others) => ({
  backend,
  status: 'ok',
  device: { name: 'a mock', variant: 'mock', threads: 1 },
  timesNs: { gemm, fqt: others, optimizer: others, attention: others },
});
const opening = (name, open) => probe({ name, open: async () => open() });

const behaviours = {
  fast: (name) => fake(name, 40, 10),
  slow: (name) => fake(name, 20, 50),
  crashes: () => process.kill(process.pid, 'SIGSEGV'),
  hangs: () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0),
  missing: (name) =>
    opening(name, () => {
      throw new LowbitError('unavailable', 'no driver; install one');
    }),
  software: (name) =>
    opening(name, () => ({ ...driver, info: { ...driver.info, kind: 'software' } })),
  idle: (name) =>
    opening(name, () => ({
      ...driver,
      kernels: { ...driver.kernels, gemm: () => ({ launch() {} }) },
    })),
};

process.send(await behaviours[process.argv[2]](process.argv[2]));
